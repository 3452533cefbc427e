//! A profile as plain words, which `snug run` can read while the program runs, and after it was killed.
//!
//! ```text
//! buffer: [ head | record | record | ... ]
//! code:   [ kind, length | start | end | bias | offset | is the program | shape | two lengths | build id | path ]
//! export: [ kind, length | frame | length | the name of the exported function that has the frame ]
//! site:   [ kind, length | counts | frame | frame | ... ]
//! ```
//!
//! One writer adds records and changes counts. It releases the buffer's length, and a reader acquires that. The counts
//! are relaxed: a reader in another process may see a sample in some and not yet in others.

pub(crate) use super::odds::ONE_BLOCK;
use super::odds::Weight;
use crate::os::words::Words;
use crate::os::{MapError, MappedVec};
use crate::support::resident::Resident;
use crate::unwind::{Frame, Listing};
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The places of the head's words.
pub(crate) mod head {
    pub(crate) const LEN: usize = 0;
    pub(crate) const INTERVAL: usize = 1;
    /// How often the live bytes have reached a new peak.
    pub(crate) const PEAKS: usize = 2;
    /// The samples for which there was no memory.
    pub(crate) const LOST: usize = 3;
    /// When the profile began, and when its heap's first did, in nanoseconds since 1970.
    pub(crate) const STARTED: usize = 4;
    pub(crate) const FIRST_STARTED: usize = 5;
    /// The parts of resident memory, as of when the pinned bytes were last measured.
    pub(crate) const RESIDENT: usize = 6;
    pub(crate) const END: usize = RESIDENT + super::Resident::PARTS;
}

/// The places of a site's words. Each sum is blocks, and then bytes.
pub(crate) mod site {
    pub(crate) const KIND: u64 = 1;
    pub(crate) const ALLOCATED: usize = 1;
    pub(crate) const LIVE: usize = 3;
    /// What was live at the peak whose number is at [`PEAK`]. After a later peak, [`LIVE`] has the figures for that.
    pub(crate) const AT_PEAK: usize = 5;
    pub(crate) const PEAK: usize = 7;
    pub(crate) const PINNED: usize = 8;
    /// The variance of the estimate of pinned bytes, as the bits of an `f64`.
    pub(crate) const VARIANCE: usize = 9;
    pub(crate) const FRAMES: usize = 10;
}

pub(crate) const CODE_KIND: u64 = 2;
pub(crate) const EXPORT_KIND: u64 = 3;
/// A record's kind is in these low bits of its first word, under its length.
pub(crate) const KIND_BITS: u32 = 8;

/// Eight bytes to a word, the first in its low bits.
fn words_of(text: &[u8]) -> impl Iterator<Item = u64> + Clone {
    text.chunks(8).map(|bytes| bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)))
}

/// The place of a site's record.
#[derive(Clone, Copy, Default)]
pub(super) struct Site(u32);

/// Invariants: the first `len` words are mapped, and are the head and whole records. A record never moves among them,
/// so a [`Site`] stays good.
pub(crate) struct ProfileBuffer {
    words: Words,
    /// Copies of two words of the head, which is never read back: another process may have the mapping too.
    len: usize,
    peaks: u64,
}

impl ProfileBuffer {
    pub(super) fn new(words: Words, interval: usize, started: u64, first_started: u64) -> Self {
        let buffer = ProfileBuffer { words, len: head::END, peaks: 0 };
        (0..head::END).for_each(|place| buffer.set(place, 0));
        buffer.set(head::INTERVAL, interval as u64);
        buffer.set(head::STARTED, started);
        buffer.set(head::FIRST_STARTED, first_started);
        buffer.words[head::LEN].store(buffer.len as u64, Release);
        buffer
    }

    /// The buffer in `words` as it is now, `from` some place on. It is empty if nobody has begun one.
    pub(crate) fn copy_of(words: &mut Words, from: usize) -> Result<MappedVec<u64>, MapError> {
        let len = words[head::LEN].load(Acquire) as usize;
        words.reach(len).ok_or_else(|| MapError::no_memory(len))?;
        MappedVec::collect(words[from.min(len)..len].iter().map(|word| word.load(Relaxed)))
    }

    pub(super) fn copy(&mut self) -> Result<MappedVec<u64>, MapError> {
        Self::copy_of(&mut self.words, 0)
    }

    pub(super) fn mapping(&self) -> Range<usize> {
        self.words.mapping()
    }

    #[inline(always)]
    fn get(&self, place: usize) -> u64 {
        self.words[place].load(Relaxed)
    }

    #[inline(always)]
    fn set(&self, place: usize, value: u64) {
        self.words[place].store(value, Relaxed);
    }

    #[inline(always)]
    fn add(&self, place: usize, value: u64) {
        self.set(place, self.get(place).wrapping_add(value));
    }

    /// Adds a record, and gives its place.
    fn append(&mut self, kind: u64, body: impl Iterator<Item = u64> + Clone) -> Option<u32> {
        let (start, len) = (self.len, 1 + body.clone().count());
        let place = u32::try_from(start).ok()?;
        self.words.reach(start + len)?;
        self.set(start, (len as u64) << KIND_BITS | kind);
        body.zip(start + 1..).for_each(|(word, place)| self.set(place, word));
        self.len += len;
        self.words[head::LEN].store(self.len as u64, Release);
        Some(place)
    }

    #[cold]
    pub(super) fn add_code(&mut self, listing: Listing<'_>) -> Option<()> {
        let Listing { addresses, bias, offset, is_program, build_id, shape, path } = listing;
        let fields = [
            addresses.start,
            addresses.end,
            bias,
            offset as usize,
            is_program.into(),
            shape as usize,
            build_id.len(),
            path.len(),
        ];
        let texts = words_of(build_id).chain(words_of(path));
        self.append(CODE_KIND, fields.into_iter().map(|field| field as u64).chain(texts)).map(drop)
    }

    #[cold]
    pub(super) fn add_export(&mut self, frame: Frame, name: &[u8]) {
        self.append(EXPORT_KIND, [frame.0, name.len() as u64].into_iter().chain(words_of(name)));
    }

    #[cold]
    pub(super) fn add_site(&mut self, frames: &[Frame]) -> Option<Site> {
        let counts = core::iter::repeat_n(0, site::FRAMES - 1);
        self.append(site::KIND, counts.chain(frames.iter().map(|frame| frame.0))).map(Site)
    }

    pub(super) fn count_lost(&self) {
        self.add(head::LOST, 1);
    }

    #[inline]
    pub(super) fn count_allocated(&self, Site(start): Site, weight: Weight) {
        self.add(start as usize + site::ALLOCATED, weight.blocks);
        self.add(start as usize + site::ALLOCATED + 1, weight.bytes);
    }

    /// A site keeps what it had at the last peak only when it first changes after that, so a peak costs no copy.
    #[inline]
    pub(super) fn count_live(&self, Site(start): Site, weight: Weight, is_freed: bool) {
        debug_assert!((head::END..=self.len - site::FRAMES).contains(&(start as usize)));
        let (start, signed) = (start as usize, |part: u64| if is_freed { part.wrapping_neg() } else { part });
        if self.get(start + site::PEAK) != self.peaks {
            (0..2)
                .for_each(|part| self.set(start + site::AT_PEAK + part, self.get(start + site::LIVE + part)));
            self.set(start + site::PEAK, self.peaks);
        }
        self.add(start + site::LIVE, signed(weight.blocks));
        self.add(start + site::LIVE + 1, signed(weight.bytes));
    }

    #[inline]
    pub(super) fn count_peak(&mut self) {
        self.peaks += 1;
        self.set(head::PEAKS, self.peaks);
    }

    pub(super) fn clear_pinned(&self, Site(start): Site) {
        self.set(start as usize + site::PINNED, 0);
        self.set(start as usize + site::VARIANCE, 0);
    }

    /// Counts a sample whose block pins that many `bytes`.
    pub(super) fn count_pinned(&self, Site(start): Site, weight: Weight, bytes: usize) {
        let (start, bytes, blocks) = (start as usize, bytes as f64, weight.blocks as f64 / ONE_BLOCK as f64);
        self.add(start + site::PINNED, (bytes * blocks) as u64);
        let variance =
            f64::from_bits(self.get(start + site::VARIANCE)) + bytes * bytes * blocks * (blocks - 1.0);
        self.set(start + site::VARIANCE, variance.to_bits());
    }

    pub(super) fn set_resident(&self, resident: Resident) {
        resident
            .parts()
            .into_iter()
            .zip(head::RESIDENT..)
            .for_each(|(part, place)| self.set(place, part as u64));
    }
}
