//! Segments: the runs of blocks that regions are cut into, listed in address order.
//!
//! ```text
//! [ lead | record | zone? | table? | block | block | ... | sentinel | trail ]
//! ```
//!
//! A region is one segment unless it is longer than a header can express or crosses a zone's border.

use super::block::{Field, Free, GRANULE, HEADER, Header};
use crate::support::checksum::{digest, mix};
use crate::support::config::HAS_INTERRUPTS;
use crate::support::hardened::HAS_SEALS;
use core::iter;
use core::num::NonZeroUsize;
use core::ops::Range;
use core::ptr;

/// The room of a record, the same on every processor.
pub(super) const RECORD: usize = 24;
const _: () = assert!(size_of::<Record>() <= RECORD);
/// The longest segment: its offsets and block sizes fit a `u32`.
pub(super) const MAX_LEN: usize = u32::MAX as usize - 4095;

/// How many blocks a walk that only reads headers looks at in one hold of a lock. Where there are no interrupts, it is the
/// most that start within 8 KiB, so that so much is seen at one instant.
pub(super) const BLOCKS_IN_A_STEP: usize = if HAS_INTERRUPTS { 4 } else { 1025 };

/// The version of the layout that `snug` reads from dumps, which `docs/formats.md` describes, above what else it depends on.
const FORMAT: u8 = 1 << 4 | (HAS_INTERRUPTS as u8) << 1 | HAS_SEALS as u8;

/// Offsets count from the record.
#[derive(Clone, Copy)]
#[repr(C)]
struct Record {
    next: Option<Segment>,
    /// Where the segment's bytes end, trail included.
    end: u32,
    /// In a hardened build, free memory below this offset is poisoned. None above it was ever used.
    poisoned: u32,
    /// A checksum of the other fields, which lets `check` trust them.
    seal: u32,
    /// The granules before the first block's payload.
    front: u16,
    lead: u8,
    format: u8,
}

/// A segment of a heap, good for as long as the heap is borrowed.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Segment(NonZeroUsize);

impl Segment {
    /// Where the record of a segment that starts at `start` goes.
    pub(super) fn record_address(start: usize) -> usize {
        start.wrapping_add(start.wrapping_neg() % GRANULE)
    }

    /// The bytes of a segment at `start`, with `extra` bytes of zone and table, that are in no block.
    pub(crate) fn overhead(start: usize, extra: usize) -> usize {
        start.wrapping_neg() % GRANULE + RECORD + extra + GRANULE
    }

    /// Writes the record and the sentinel. The blocks are left to the caller.
    ///
    /// # Safety
    /// `bytes` are exposed, ours, at least the overhead and at most [`MAX_LEN`]. `extra` is a multiple
    /// of the granule below 500,000.
    #[inline]
    pub(crate) unsafe fn create(bytes: Range<usize>, extra: usize, next: Option<Segment>) -> Self {
        let address = Self::record_address(bytes.start);
        let record = Record {
            next,
            end: (bytes.end - address) as u32,
            poisoned: 0,
            seal: 0,
            front: ((RECORD + extra) / GRANULE + 1) as u16,
            lead: (address - bytes.start) as u8,
            format: FORMAT,
        };
        // SAFETY: the record and the sentinel are aligned and lie in `bytes`, which are not at null.
        unsafe {
            let segment = Segment(NonZeroUsize::new_unchecked(address));
            ptr::with_exposed_provenance_mut::<Record>(address).write(record);
            segment.reseal();
            Header::write_sentinel(Self::sentinel_for(bytes.end));
            segment
        }
    }

    #[inline]
    fn load(self) -> Record {
        // SAFETY: the handle names a record of a heap that is borrowed.
        unsafe { ptr::with_exposed_provenance::<Record>(self.address()).read() }
    }

    #[inline(always)]
    fn change(self, edit: impl FnOnce(&mut Record)) {
        // SAFETY: the handle names a record of a heap that the callers borrow exclusively.
        edit(unsafe { &mut *ptr::with_exposed_provenance_mut(self.address()) });
        self.reseal();
    }

    /// A static heap seals once, and what it seals is known. A WebAssembly heap does so in three places.
    #[cfg_attr(target_arch = "wasm32", inline(never))]
    #[cfg_attr(not(target_arch = "wasm32"), inline)]
    fn reseal(self) {
        let seal = self.seal_of(self.load());
        // SAFETY: the handle names a record of a heap that the callers borrow exclusively.
        unsafe { (*ptr::with_exposed_provenance_mut::<Record>(self.address())).seal = seal };
    }

    fn seal_of(self, record: Record) -> u32 {
        let next = record.next.map_or(0, Segment::address);
        let front =
            usize::from(record.format) << 24 | usize::from(record.front) << 8 | usize::from(record.lead);
        // With no loop, and the address last, most of this folds away for a heap of a known size.
        let fields = mix(digest([front]), (record.end ^ record.poisoned.rotate_left(16)) as usize);
        mix(fields, self.address() ^ next)
    }

    pub(super) fn is_sealed(self) -> bool {
        self.load().seal == self.seal_of(self.load())
    }

    #[inline]
    pub(crate) fn address(self) -> usize {
        self.0.get()
    }

    #[inline]
    pub(crate) fn next(self) -> Option<Segment> {
        self.load().next
    }

    pub(super) fn set_next(self, next: Option<Segment>) {
        self.change(|record| record.next = next);
    }

    /// `first` and the segments after it.
    #[inline]
    pub(crate) fn chain(first: Option<Segment>) -> impl Iterator<Item = Segment> {
        iter::successors(first, |segment| segment.next())
    }

    /// As [`chain`](Self::chain), up to the first damaged record, whose link is not followed.
    #[inline]
    pub(super) fn sealed_chain(first: Option<Segment>) -> impl Iterator<Item = Segment> {
        Self::chain(first).take_while(|segment| segment.is_sealed())
    }

    /// Every byte of the segment.
    #[inline]
    pub(crate) fn bytes(self) -> Range<usize> {
        self.address() - usize::from(self.load().lead)..self.address() + self.load().end as usize
    }

    /// The room for a zone and a table.
    pub(super) fn extra(self) -> Range<usize> {
        self.address() + RECORD..self.blocks().start - HEADER
    }

    /// From the first block to the sentinel.
    #[inline]
    pub(crate) fn blocks(self) -> Range<usize> {
        self.address() + usize::from(self.load().front) * GRANULE - HEADER
            ..Self::sentinel_for(self.bytes().end)
    }

    /// Where the sentinel of a segment that ends at `end` is.
    #[inline(always)]
    fn sentinel_for(end: usize) -> usize {
        (end & !(GRANULE - 1)) - HEADER
    }

    /// The header at `start`, if a block or the sentinel could start there.
    #[inline]
    pub(super) fn header_at(self, start: usize) -> Option<Header> {
        let blocks = self.blocks();
        // SAFETY: the field is aligned and in the segment. Only damage or misuse makes it a caller's data.
        ((blocks.start..=blocks.end).contains(&start) && start % GRANULE == HEADER)
            .then(|| unsafe { Header::read(start) })
    }

    /// The header at `start`, if it tells of a block that ends within the segment.
    #[inline]
    pub(crate) fn block_at(self, start: usize) -> Option<Header> {
        self.header_at(start).filter(|header| (1..=self.blocks().end - start).contains(&header.size()))
    }

    /// The free block at `start`, if its header and footer tell of one.
    pub(super) fn free_at(self, start: usize) -> Option<Free> {
        let header = self.block_at(start).filter(|header| header.is_free())?;
        // SAFETY: the block's bytes are in the segment, which is all that `ends_agree` needs.
        Some(unsafe { Free::at(start, header.size()) }).filter(|free| free.ends_agree())
    }

    /// The blocks from the first on.
    pub(super) fn walk(self) -> Headers {
        self.walk_from(self.blocks().start)
    }

    /// The blocks from the one at `start` on.
    pub(super) fn walk_from(self, start: usize) -> Headers {
        Headers { segment: self, start }
    }

    /// The block before the used block or the sentinel at `start`, if it is free. It trusts nothing.
    pub(super) fn free_before(self, start: usize) -> Option<Free> {
        self.header_at(start)?;
        // SAFETY: the field is a header's place in the segment, and so the field before it is ours too.
        self.free_at(Free::ending_at(unsafe { Field::at(start) })?.start())
    }

    /// The last block, if it is free.
    pub(super) fn free_end(self) -> Option<Free> {
        // SAFETY: the sentinel is a header of ours.
        Free::ending_at(unsafe { Field::at(self.blocks().end) })
    }

    /// Moves the segment's end, writes a sentinel there, and tells where that is.
    ///
    /// # Safety
    /// The bytes up to `end` are exposed and ours, no block is in the sentinel's way, and the length
    /// stays within [`MAX_LEN`].
    pub(super) unsafe fn set_end(self, end: usize) -> usize {
        self.change(|record| record.end = (end - self.address()) as u32);
        // SAFETY: the caller guarantees that the bytes up to `end` are exposed and ours, with no block in the way.
        unsafe { Header::write_sentinel(Self::sentinel_for(end)) };
        Self::sentinel_for(end)
    }

    /// The address below which a hardened build has poisoned all free memory.
    pub(super) fn poisoned_end(self) -> usize {
        self.address() + self.load().poisoned as usize
    }

    pub(super) fn set_poisoned_end(self, end: usize) {
        self.change(|record| record.poisoned = (end - self.address()) as u32);
    }
}

/// The start and the header of each block of one segment. Every walk over a heap is made of these. It stops at a
/// header that makes no sense.
#[derive(Clone)]
pub(crate) struct Headers {
    segment: Segment,
    start: usize,
}

impl Headers {
    pub(super) fn segment(&self) -> Segment {
        self.segment
    }

    /// Where the blocks given so far end.
    pub(crate) fn position(&self) -> usize {
        self.start
    }
}

impl Iterator for Headers {
    type Item = (usize, Header);

    #[inline]
    fn next(&mut self) -> Option<(usize, Header)> {
        let (start, header) = (self.start, self.segment.block_at(self.start)?);
        self.start += header.size();
        Some((start, header))
    }
}
