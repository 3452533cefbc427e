//! Adding a region: it is cut into segments, and may bring a larger index.

use crate::heap::Heap;
use crate::heap::block::{Free, GRANULE, MIN_INDEXED, Span};
use crate::heap::error::RegionError;
use crate::heap::index::link::Base;
use crate::heap::index::zone::Zone;
use crate::heap::index::{Index, table::Table};
use crate::heap::segment::{MAX_LEN, RECORD, Segment};
use crate::heap::usage::Usage;
use crate::support::misuse::{Misuse, or_abort};
use core::ops::Range;
use core::ptr::{self, NonNull};

/// The room of a far zone.
const ZONE: usize = size_of::<Zone>().next_multiple_of(GRANULE);

impl Heap {
    /// Gives the heap `len` bytes at `start`, at any alignment. O(regions); a region that affords a larger
    /// index than the heap has also costs O(blocks), once.
    ///
    /// A region costs 32 bytes, and one that holds the index 40 more or up to 2%. No block spans two regions
    /// or exceeds 4 GiB.
    ///
    /// # Errors
    /// A region that is null, wraps around, overlaps another or is too small for a block is refused
    /// untouched.
    ///
    /// # Safety
    /// The bytes are valid for reads and writes, and nothing else uses them, for as long as the heap or
    /// any of its blocks is in use.
    pub unsafe fn add_region(&mut self, start: *mut u8, len: usize) -> Result<(), RegionError> {
        // SAFETY: the caller guarantees that the bytes are valid, and ours alone while the heap or a block is in use.
        or_abort(unsafe { self.try_add_region(start, len) })
    }

    /// # Safety
    /// As for [`add_region`](Self::add_region).
    pub(crate) unsafe fn try_add_region(
        &mut self,
        start: *mut u8,
        len: usize,
    ) -> Result<Result<(), RegionError>, Misuse> {
        let mut rest = match self.unclaimed(start, len) {
            Ok(bytes) => bytes,
            Err(error) => return Ok(Err(error)),
        };
        let mut outcome = Err(RegionError::TooSmall { len, least: 0 });
        loop {
            if self.first.is_none() {
                self.home.index = Index::empty(Base::around(Segment::record_address(rest.start)));
            }
            let piece = rest.start..rest.start + rest.len().min(MAX_LEN).min(self.home.tile(rest.start).1);
            rest.start = piece.end;
            // SAFETY: the piece is the caller's gift, exposed, in no segment and in one zone.
            let added = unsafe { self.add_segment(piece, len) }?;
            outcome = outcome.or(added.map_err(|least| RegionError::TooSmall { len, least }));
            if rest.is_empty() {
                return Ok(outcome);
            }
        }
    }

    /// Makes the heap forget all that it had, and gives it one region, with none of the code that several
    /// regions need. A region that is too small is ignored. Blocks are placed as after
    /// [`add_region`](Self::add_region).
    ///
    /// # Safety
    /// As for `add_region`; `len` is at most `isize::MAX`, and is the same at each call.
    #[inline]
    pub(crate) unsafe fn add_only_region(&mut self, start: *mut u8, len: usize) {
        // Only what `add_first_segment` leaves, and not `Heap::new()`, which would link `memset` into firmware.
        (self.home.next, self.usage, self.rover) = (None, Usage::ZERO, 0);
        if len > MAX_LEN {
            *self = Heap::new();
            // SAFETY: the caller guarantees that the bytes are valid, and ours alone while the heap is in use.
            return unsafe { self.add_region(start, len) }.unwrap_or(());
        }
        // SAFETY: the caller guarantees that the bytes are valid and ours alone, and the length fits a segment.
        unsafe { self.add_first_segment(start, len) }
    }

    /// # Safety
    /// As for [`add_only_region`](Self::add_only_region); `len` is at most [`MAX_LEN`].
    #[inline]
    unsafe fn add_first_segment(&mut self, start: *mut u8, len: usize) {
        let (start, table) = (start.expose_provenance(), Table::of_region(len));
        if len >= Segment::overhead(start, table.size()) + MIN_INDEXED {
            // SAFETY: the bytes are ours, and hold the record, the table and a block.
            unsafe {
                let segment = Segment::create(start..start + len, table.size(), None);
                // Read before the table is written, the record's fields are still constants to the compiler.
                let blocks = Span::over(segment.blocks());
                blocks.tell_next(true);
                self.home.index = Index::new(Base::around(segment.address()), segment.extra().start, table);
                (self.first, self.newest) = (Some(segment), Some(segment));
                self.home.index.put(blocks);
            }
        }
    }

    /// The addresses of a new region, exposed, if it may be added.
    pub(super) fn unclaimed(&self, start: *mut u8, len: usize) -> Result<Range<usize>, RegionError> {
        let start = start.expose_provenance();
        if start == 0 {
            return Err(RegionError::Null);
        }
        // A region may end at the very top. Its last byte is then left out, so that no end wraps.
        start.checked_add(len.saturating_sub(1)).ok_or(RegionError::Wraps)?;
        let end = start.saturating_add(len);
        let before = self.segment_before(end);
        match before.map(Segment::bytes).filter(|other| other.end > start && len > 0) {
            Some(other) => Err(RegionError::Overlaps { start: other.start, len: other.len() }),
            None => Ok(start..end),
        }
    }

    /// Makes `bytes` a segment, or tells how many bytes that takes.
    ///
    /// # Safety
    /// `bytes` are exposed, ours, in no segment, in one zone and at most [`MAX_LEN`].
    unsafe fn add_segment(
        &mut self,
        bytes: Range<usize>,
        expected: usize,
    ) -> Result<Result<(), usize>, Misuse> {
        let base = Base::around(self.home.tile(bytes.start).0);
        let index = self.home.index_for(bytes.start);
        let is_far = !index.base.reaches(bytes.start);
        let table = Table::of_region(expected.min(bytes.len().saturating_mul(16)));
        let has_table = is_far || index.would_gain_from(table);
        let zone = if is_far { ZONE } else { 0 };
        let extra = zone + if has_table { table.size() } else { 0 };
        let least = Segment::overhead(bytes.start, extra) + MIN_INDEXED;
        if bytes.len() < least {
            return Ok(Err(least));
        }
        if has_table && !is_far {
            // Filling the new index seals every free block anew, which would hide any damage.
            self.guard_all_free()?;
        }
        let address = Segment::record_address(bytes.start);
        // SAFETY: the bytes hold the record, the zone, the table and a block, each aligned to 8.
        unsafe {
            if is_far {
                let far = ptr::with_exposed_provenance_mut::<Zone>(address + RECORD);
                far.write(Zone { index: Index::empty(base), next: self.home.next });
                self.home.next = NonNull::new(far);
            }
            if has_table {
                *self.home.index_for(bytes.start) = Index::new(base, address + RECORD + zone, table);
                self.fill_index(bytes.start);
            }
            let before = self.segment_before(bytes.start);
            let segment = Segment::create(bytes, extra, before.map_or(self.first, Segment::next));
            match before {
                Some(before) => before.set_next(segment),
                None => self.first = Some(segment),
            }
            self.newest = Some(segment);
            self.free_span(Span::over(segment.blocks()), segment);
        }
        self.guard_links().map(Ok)
    }

    /// Puts the free blocks in the new, empty index that reaches `address`.
    pub(in crate::heap) fn fill_index(&mut self, address: usize) {
        let index = self.home.index_for(address);
        for segment in Segment::chain(self.first) {
            if index.base.reaches(segment.address()) {
                for (start, header) in segment.walk().filter(|(_, header)| header.is_free()) {
                    // SAFETY: the block is in reach, has no free neighbour and is not in the new index.
                    unsafe { index.put(Free::at(start, header.size()).dissolve()) };
                }
            }
        }
    }

    /// # Safety
    /// `span` is not empty, lies in `segment`, and has no free neighbour.
    pub(super) unsafe fn free_span(&mut self, span: Span, segment: Segment) {
        span.tell_next(true);
        // SAFETY: the caller guarantees that `span` is not empty, lies in `segment` and has no free neighbour. A
        // segment lies in one zone, so that zone's index reaches the span.
        unsafe { self.home.index_for(segment.address()).put(span) };
    }
}
