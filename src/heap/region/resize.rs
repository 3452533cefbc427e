//! Moving a region's end, to grow it or to give free bytes back, and giving all of it back.

use super::add::Addition;
use crate::heap::Heap;
use crate::heap::access::{Access, Exclusive};
use crate::heap::block::{HEADER, MIN_INDEXED, Span};
use crate::heap::error::RegionError;
use crate::heap::segment::{MAX_LEN, Segment};
use crate::support::misuse::Misuse;
use core::ops::Range;

impl Heap {
    fn segment_ending_at(&self, end: usize) -> Result<Segment, RegionError> {
        self.segment_before(end).filter(|segment| segment.bytes().end == end).ok_or(RegionError::NoSuchEnd)
    }

    /// Lengthens the region that ends at `end` by `additional` bytes, which join its free end.
    /// O(regions + log n).
    ///
    /// # Errors
    /// No region ends at `end`, or the new bytes wrap around or overlap a region. Nothing is touched.
    ///
    /// # Safety
    /// As for [`add_region`](Self::add_region), of the `additional` bytes at `end`. They belong to the same
    /// object or mapping as the region.
    pub unsafe fn extend_region(&mut self, end: *mut u8, additional: usize) -> Result<(), RegionError> {
        // SAFETY: the caller guarantees that the new bytes are valid, belong to the region's object or mapping, and are
        // ours alone while the heap or its blocks are in use.
        unsafe { Exclusive::of(self).serve(None, |heap| heap.try_extend_region(end, additional)) }
    }

    /// # Safety
    /// As for [`extend_region`](Self::extend_region).
    pub(crate) unsafe fn try_extend_region(
        &mut self,
        end: *mut u8,
        additional: usize,
    ) -> Result<Result<(), RegionError>, Misuse> {
        let found = self
            .segment_ending_at(end.addr())
            .and_then(|last| Ok((last, self.unclaimed(end.expose_provenance(), additional)?)));
        let (segment, new) = match found {
            Ok(found) => found,
            Err(error) => return Ok(Err(error)),
        };
        let old = segment.bytes();
        if new.end - old.start > MAX_LEN.min(self.home.tile(old.start).1) {
            // SAFETY: the caller guarantees that the new bytes are valid and ours alone. They become a new segment.
            return unsafe { Addition::new(end, additional) }.finish(self);
        }
        // SAFETY: the new bytes are exposed and ours, and the length is within bounds.
        unsafe { self.move_end(segment, new.end) }.map(Ok)
    }

    /// Gives back up to `at_most` bytes from the free end of the region that ends at `end`, and tells how
    /// many. The region then ends that many bytes earlier. It keeps room for one block.
    /// O(regions + log n).
    ///
    /// # Errors
    /// No region ends at `end`.
    pub fn shrink_region(&mut self, end: *mut u8, at_most: usize) -> Result<usize, RegionError> {
        // SAFETY: no used block changes.
        unsafe { Exclusive::of(self).serve(None, |heap| heap.try_shrink_region(end, at_most)) }
    }

    pub(crate) fn try_shrink_region(
        &mut self,
        end: *mut u8,
        at_most: usize,
    ) -> Result<Result<usize, RegionError>, Misuse> {
        let segment = match self.segment_ending_at(end.addr()) {
            Ok(segment) => segment,
            Err(error) => return Ok(Err(error)),
        };
        let given = self.free_end_of(segment)?.min(at_most);
        // SAFETY: the segment only shrinks, and by no more than its free end.
        unsafe { self.move_end(segment, end.addr() - given) }.map(|()| Ok(given))
    }

    /// How many bytes a segment can give back from its end.
    fn free_end_of(&self, segment: Segment) -> Result<usize, Misuse> {
        self.guard_end(segment)?;
        let blocks = segment.blocks();
        let least_sentinel = segment.free_end().map_or(blocks.end, |free| free.start());
        Ok(segment.bytes().end - (least_sentinel.max(blocks.start + MIN_INDEXED) + HEADER))
    }

    /// How many bytes the region that ends at `end` can give back. It is none if there is no such region.
    pub(crate) fn free_end_at(&self, end: usize) -> Result<usize, Misuse> {
        self.segment_ending_at(end).map_or(Ok(0), |segment| self.free_end_of(segment))
    }

    /// Forgets the region that is exactly these `bytes`, if it has no used block and no table. Tells whether it did.
    pub(crate) fn try_remove_region(&mut self, bytes: Range<usize>) -> Result<bool, Misuse> {
        let found = self.segment_ending_at(bytes.end).ok();
        let Some(segment) = found.filter(|segment| segment.bytes() == bytes && segment.extra().is_empty())
        else {
            return Ok(false);
        };
        self.guard_end(segment)?;
        let Some(all) = segment.free_end().filter(|free| free.start() == segment.blocks().start) else {
            return Ok(false);
        };
        all.expect_poison(segment, all.interior())?;
        // SAFETY: a free block is in its zone's index.
        self.usage.lose(unsafe { self.home.index_for(all.start()).take(all) }.size());
        let before = self.segment_before(bytes.start);
        match before {
            Some(before) => before.set_next(segment.next()),
            None => self.first = segment.next(),
        }
        self.newest = before;
        self.guard_links().map(|()| true)
    }

    /// # Safety
    /// As for [`Segment::set_end`]; the segment stays in its zone.
    #[cfg_attr(target_arch = "wasm32", inline(always))]
    pub(super) unsafe fn move_end(&mut self, segment: Segment, end: usize) -> Result<(), Misuse> {
        self.guard_new_end(segment, end)?;
        let free = segment.free_end();
        let start = free.map_or(segment.blocks().end, |free| free.start());
        // SAFETY: the free end is in its zone's index. After it is out, everything from `start` to the
        // new sentinel is in no block, and has a used block or nothing before it.
        unsafe {
            if let Some(free) = free {
                self.usage.lose(self.home.index_for(start).take(free).size());
            }
            let sentinel = segment.set_end(end);
            if start < sentinel {
                self.free_span(Span::over(start..sentinel), segment);
            }
        }
        self.guard_links()
    }
}
