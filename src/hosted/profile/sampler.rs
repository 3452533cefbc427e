//! What the sampler's lock guards: the live samples, and the buffer that they are summed in.

use super::buffer::{ProfileBuffer, Site};
use super::filter::Filter;
use super::odds::{Odds, Weight};
use crate::os::fork_detector::ForkDetector;
use crate::os::loaded::Object;
use crate::os::words::Words;
use crate::os::{self, MapError, MappedTable, MappedVec, memory};
use crate::support::checksum::mix_widely;
use crate::support::resident::Resident;
use crate::unwind::{Frame, Journal, Listing, Registers, Unwinder};
use core::ops::Range;
use std::time::SystemTime;

/// A peak is reported only if it exceeds the last by one part in this many, so that all reports cost O(peak).
const PEAK_STEP: u64 = 32;

/// How a profile is to be taken.
pub(crate) struct Plan {
    /// The mean bytes between samples. It is not zero.
    pub(crate) interval: usize,
    pub(crate) words: Words,
    /// For the C library: all frames in it are the allocator's, and the child of a `fork` must not touch the words.
    pub(crate) library: Option<ForkDetector>,
    /// It is called with no lock, as the live bytes are about to fall from a peak.
    pub(crate) on_peak: Option<fn()>,
}

/// A live block that was sampled.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sample {
    site: Site,
    weight: Weight,
}

/// The buffer, and the way to each stack's place in it.
struct Sites {
    buffer: ProfileBuffer,
    /// By a hash of the frames.
    places: MappedTable<Site>,
    /// The frames that have been looked for among their library's exports.
    met: MappedTable<()>,
}

impl Journal for Sites {
    type Entry = Site;

    fn list(&mut self, code: Listing<'_>) -> Option<()> {
        self.buffer.add_code(code)
    }

    /// A library's file may be gone before the profile is named, so what it exports is noted while it is loaded.
    fn meet(&mut self, frame: Frame, object: &Object) {
        let is_new = self.met.get(frame.0).is_none() && self.met.insert(frame.0, ()).is_some();
        if let Some(name) = is_new.then(|| object.export_at(frame.address())).flatten() {
            self.buffer.add_export(frame, name);
        }
    }

    fn enter(&mut self, frames: &[Frame]) -> Option<Site> {
        let key = frames.iter().fold(0, |hash, frame| mix_widely(hash, frame.0)) | 1;
        self.places.get(key).copied().or_else(|| {
            self.places.reserve()?;
            self.buffer.add_site(frames).inspect(|&site| _ = self.places.insert(key, site))
        })
    }
}

/// One profile, from its start on.
///
/// Invariants: the filter admits the address of every sample, and `live` is the sum of their weights.
pub(crate) struct Profile {
    /// A number that no other profile and no allocator has.
    pub(crate) id: usize,
    pub(crate) filter: Filter,
    pub(crate) interval: usize,
    /// While it is, no block is sampled, but frees still count.
    pub(crate) is_paused: bool,
    odds: Odds,
    /// By address.
    samples: MappedTable<Sample>,
    sites: Sites,
    /// The estimate of the live bytes: now, at its highest, and when a peak was last shown.
    live: u64,
    peak: u64,
    shown: u64,
    library: Option<ForkDetector>,
    on_peak: Option<fn()>,
    unwinder: Unwinder<Sites>,
}

impl Profile {
    pub(crate) fn distance(&mut self) -> usize {
        self.odds.distance()
    }

    #[cfg(all(test, loom))]
    pub(crate) fn sample_count(&self) -> usize {
        self.samples.iter().count()
    }

    /// Whether it is another process's.
    #[inline]
    pub(crate) fn is_inherited(&self) -> bool {
        self.library.as_ref().is_some_and(ForkDetector::is_in_child)
    }

    /// Samples the new block of `size` bytes at `address`.
    ///
    /// # Safety
    /// The function that took `registers` has not returned, and is this thread's.
    pub(crate) unsafe fn add(&mut self, address: usize, size: usize, registers: &Registers) {
        // SAFETY: the caller guarantees that the function that took `registers` is still on this thread's stack.
        let Some(site) = (unsafe { self.unwinder.entry(registers, &mut self.sites) }) else {
            return self.sites.buffer.count_lost();
        };
        let weight = self.odds.weight(size);
        self.sites.buffer.count_allocated(site, weight);
        self.insert(address, Sample { site, weight });
    }

    pub(crate) fn insert(&mut self, address: usize, sample: Sample) {
        // One is still there if a signal handler freed its block in the middle of a sample.
        self.remove(address);
        if self.samples.insert(address as u64, sample).is_none() {
            return self.sites.buffer.count_lost();
        }
        // SAFETY: the filter outlives every profile.
        unsafe { self.filter.add(address) };
        self.sites.buffer.count_live(sample.site, sample.weight, false);
        self.live += sample.weight.bytes;
        if self.live > self.peak {
            self.peak = self.live;
            self.sites.buffer.count_peak();
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, address: usize) -> Option<Sample> {
        let sample = self.samples.remove(address as u64)?;
        // SAFETY: the filter outlives every profile.
        unsafe {
            debug_assert!(self.filter.may_have(address) && sample.weight.bytes <= self.live);
            self.filter.remove(address);
        }
        self.sites.buffer.count_live(sample.site, sample.weight, true);
        self.live -= sample.weight.bytes;
        Some(sample)
    }

    /// The hook to call, if the live bytes are at a peak that has yet to be reported.
    #[inline]
    pub(crate) fn claim_peak(&mut self) -> Option<fn()> {
        let hook = self.on_peak.filter(|_| self.live > self.shown + self.shown / PEAK_STEP)?;
        self.shown = self.live;
        Some(hook)
    }

    /// Notes the parts of resident memory, and the free bytes that each site pins, from those of each live block.
    pub(crate) fn measure(&self, resident: Resident, pinned_by: impl Fn(usize) -> usize) {
        self.sites.places.iter().for_each(|(_, site)| self.sites.buffer.clear_pinned(site));
        for (address, Sample { site, weight }) in self.samples.iter() {
            self.sites.buffer.count_pinned(site, weight, pinned_by(address as usize));
        }
        self.sites.buffer.set_resident(resident);
    }
}

/// An instance's profiles. All zeros means that there has been none.
#[repr(C)]
pub(crate) struct Sampler {
    /// It stays from the first profile on, because a thread may still be looking at it when one is stopped.
    filter: Filter,
    /// When the first profile began, which tells this heap from those of other processes.
    first_started: u64,
    /// The buffer of the last profile, once that has stopped, and its `library`.
    stopped: Slot<(ProfileBuffer, Option<ForkDetector>)>,
    running: Slot<Profile>,
}

/// An `Option` that is empty when it is all zeros, so that an instance need not touch its pages.
#[repr(u8)]
enum Slot<T> {
    Empty = 0,
    Full(T),
}

impl Sampler {
    #[inline(always)]
    pub(crate) fn running(&mut self) -> Option<&mut Profile> {
        if let Slot::Full(profile) = &mut self.running { Some(profile) } else { None }
    }

    /// The same, unless it is that of the process which forked this one.
    pub(crate) fn own(&mut self) -> Option<&mut Profile> {
        self.running().filter(|profile| !profile.is_inherited())
    }

    /// Begins a profile in place of any other, unless there is no memory.
    pub(crate) fn start(
        &mut self,
        id: usize,
        Plan { interval, words, library, on_peak }: Plan,
    ) -> Option<()> {
        if self.filter.mapping().start == 0 {
            self.filter = Filter::map()?;
        }
        let seed = [id, self.filter.mapping().start, os::now_ms() as usize, std::process::id() as usize];
        let started = SystemTime::UNIX_EPOCH.elapsed().map_or(1, |time| time.as_nanos() as u64);
        if self.first_started == 0 || self.running().is_some_and(|profile| profile.is_inherited()) {
            self.first_started = started;
        }
        self.stop();
        self.stopped = Slot::Empty;
        let buffer = ProfileBuffer::new(words, interval, started, self.first_started);
        self.running = Slot::Full(Profile {
            id,
            filter: self.filter,
            interval,
            is_paused: false,
            odds: Odds::new(interval, seed.into_iter().fold(0, |seed, part| mix_widely(seed, part as u64))),
            samples: MappedTable::default(),
            sites: Sites { buffer, places: MappedTable::default(), met: MappedTable::default() },
            live: 0,
            peak: 0,
            shown: 0,
            unwinder: Unwinder::new(library.is_some()),
            library,
            on_peak,
        });
        Some(())
    }

    /// Ends the running profile, and keeps its buffer alone.
    pub(crate) fn stop(&mut self) {
        if let Slot::Full(profile) = core::mem::replace(&mut self.running, Slot::Empty) {
            // SAFETY: the filter outlives every profile.
            profile.samples.iter().for_each(|(address, _)| unsafe { self.filter.remove(address as usize) });
            self.stopped = Slot::Full((profile.sites.buffer, profile.library));
        }
    }

    /// The words of the running profile, or else of the last, unless that is another process's.
    pub(crate) fn copy(&mut self) -> Option<Result<MappedVec<u64>, MapError>> {
        if let Slot::Full((buffer, library)) = &mut self.stopped {
            return (!library.as_ref().is_some_and(ForkDetector::is_in_child)).then(|| buffer.copy());
        }
        self.own().map(|profile| profile.sites.buffer.copy())
    }

    /// Calls `visit` with each of its mappings.
    pub(crate) fn each_mapping(&self, visit: &mut dyn FnMut(Range<usize>)) {
        if self.filter.mapping().start != 0 {
            visit(self.filter.mapping());
        }
        match (&self.running, &self.stopped) {
            (Slot::Full(Profile { samples, sites, unwinder, .. }), _) => {
                let Sites { buffer, places, met } = sites;
                [samples.mapping(), places.mapping(), met.mapping(), buffer.mapping(), unwinder.mapping()]
                    .into_iter()
                    .for_each(visit);
            }
            (_, Slot::Full((buffer, _))) => visit(buffer.mapping()),
            _ => {}
        }
    }

    /// # Safety
    /// Nobody uses the filter afterwards.
    pub(crate) unsafe fn dismantle(&mut self) {
        (self.running, self.stopped) = (Slot::Empty, Slot::Empty);
        if self.filter.mapping().start != 0 {
            // SAFETY: the mapping is ours, and the caller guarantees that nobody uses the filter afterwards.
            unsafe { memory::unmap(self.filter.mapping()) };
        }
    }
}
