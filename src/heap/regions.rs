//! Giving memory to a heap, and taking it back.

use super::block::{GRANULE, HEADER, MIN_INDEXED, Span};
use super::error::RegionError;
use super::index::Index;
use super::lists;
use super::misuse::{Misuse, or_abort};
use super::segment::{MAX_LEN, RECORD, Segment};
use super::zone::Zone;
use super::{HARDENED, Heap};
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
        // SAFETY: the caller's promise.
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
                self.home.index = Index::at(Segment::record_address(rest.start));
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
    /// regions need. A region that is too small is ignored. The index suits a heap of `expected` bytes: with
    /// `len` there, blocks are placed as after [`add_region`](Self::add_region).
    ///
    /// # Safety
    /// As for `add_region`; `len` is at most `isize::MAX`, and is the same at each call.
    #[inline]
    pub(crate) unsafe fn add_only_region(&mut self, start: *mut u8, len: usize, expected: usize) {
        // Field by field, and not `Heap::new()`, which would link `memset` into firmware.
        (self.home.next, self.first, self.newest, self.used, self.peak, self.rover) =
            (None, None, None, 0, 0, 0);
        if len > MAX_LEN {
            // SAFETY: the caller's promise.
            return unsafe { self.add_region(start, len) }.unwrap_or(());
        }
        // SAFETY: the caller's promise, and the length fits a segment.
        unsafe { self.add_first_segment(start, len, expected) }
    }

    /// # Safety
    /// As for [`add_only_region`](Self::add_only_region); `len` is at most [`MAX_LEN`].
    #[inline]
    unsafe fn add_first_segment(&mut self, start: *mut u8, len: usize, expected: usize) {
        let (start, count) = (start.expose_provenance(), lists::count_for(expected));
        if len >= Segment::overhead(start, lists::table_size(count)) + MIN_INDEXED {
            // SAFETY: the bytes are ours, and hold the record, the table and a block.
            unsafe {
                let segment = Segment::create(start..start + len, lists::table_size(count), None);
                // Read before the table is written, the record's fields are still constants to the compiler.
                let blocks = Span::over(segment.blocks());
                self.home.index = Index::new(segment.address(), segment.extra().start, count);
                (self.first, self.newest) = (Some(segment), Some(segment));
                self.free_span(blocks, segment);
            }
        }
    }

    /// Gives the heap bytes that lie above all of its regions, with none of the code that other places
    /// need. They lengthen the last region if they touch it.
    ///
    /// # Safety
    /// As for [`add_region`](Self::add_region). The heap has memory from this call alone, all of it in one
    /// segment's length of address space, and `len` is at least twice the table for `expected` bytes.
    #[cfg(target_arch = "wasm32")]
    pub(crate) unsafe fn append(
        &mut self,
        start: *mut u8,
        len: usize,
        expected: usize,
    ) -> Result<(), Misuse> {
        let bytes = start.expose_provenance()..start.addr() + len;
        let count = lists::count_for(expected);
        // SAFETY: the caller's promise.
        unsafe {
            if let Some(last) = self.newest.filter(|last| last.bytes().end == bytes.start) {
                return self.move_end(last, bytes.end);
            }
            let table = if self.newest.is_none() { lists::table_size(count) } else { 0 };
            let segment = Segment::create(bytes, table, None);
            match self.newest.replace(segment) {
                Some(last) => last.set_next(segment),
                None => {
                    self.home.index = Index::new(segment.address(), segment.extra().start, count);
                    self.first = Some(segment);
                }
            }
            self.free_span(Span::over(segment.blocks()), segment);
        }
        Ok(())
    }

    /// The addresses of a new region, exposed, if it may be added.
    fn unclaimed(&self, start: *mut u8, len: usize) -> Result<Range<usize>, RegionError> {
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

    /// The last segment that starts below `address`.
    pub(super) fn segment_before(&self, address: usize) -> Option<Segment> {
        let is_below = |segment: &Segment| segment.bytes().start < address;
        Segment::chain(self.newest.filter(is_below).or(self.first)).take_while(is_below).last()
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
        let (base, _) = self.home.tile(bytes.start);
        let index = self.home.index_for(bytes.start);
        let is_far = !index.base.reaches(bytes.start);
        let count = lists::count_for(expected.min(bytes.len().saturating_mul(16)));
        let has_table = is_far || count * GRANULE > index.lists.limit();
        let zone = if is_far { ZONE } else { 0 };
        let extra = zone + if has_table { lists::table_size(count) } else { 0 };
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
                far.write(Zone { index: Index::at(base), next: self.home.next });
                self.home.next = NonNull::new(far);
            }
            if has_table {
                self.reindex(bytes.start, Index::new(base, address + RECORD + zone, count));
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

    /// Replaces the index that reaches `address` with the empty `new`, and fills that.
    fn reindex(&mut self, address: usize, new: Index) {
        let index = self.home.index_for(address);
        *index = new;
        for segment in Segment::chain(self.first) {
            if index.base.reaches(segment.address()) {
                for free in segment.walk().filter_map(|(start, _)| segment.free_at(start)) {
                    // SAFETY: the block is in reach, has no free neighbour and is not in the new index.
                    unsafe { index.put(free.dissolve()) };
                }
            }
        }
    }

    /// # Safety
    /// `span` is not empty, lies in `segment`, and has no free neighbour.
    unsafe fn free_span(&mut self, span: Span, segment: Segment) {
        span.tell_next(true);
        // SAFETY: the caller's promise; a segment lies in one zone.
        unsafe { self.home.index_for(segment.address()).put(span) };
    }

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
        // SAFETY: the caller's promise.
        or_abort(unsafe { self.try_extend_region(end, additional) })
    }

    /// # Safety
    /// As for [`extend_region`](Self::extend_region).
    pub(crate) unsafe fn try_extend_region(
        &mut self,
        end: *mut u8,
        additional: usize,
    ) -> Result<Result<(), RegionError>, Misuse> {
        let found =
            self.segment_ending_at(end.addr()).and_then(|last| Ok((last, self.unclaimed(end, additional)?)));
        let (segment, new) = match found {
            Ok(found) => found,
            Err(error) => return Ok(Err(error)),
        };
        let old = segment.bytes();
        if new.end - old.start > MAX_LEN.min(self.home.tile(old.start).1) {
            // SAFETY: the caller's promise. The bytes become a segment of their own.
            return unsafe { self.try_add_region(end, additional) };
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
        or_abort(self.try_shrink_region(end, at_most))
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
        self.guard_end(segment)?;
        let blocks = segment.blocks();
        let least_sentinel = segment.free_end().map_or(blocks.end, |free| free.start());
        let least_end = least_sentinel.max(blocks.start + MIN_INDEXED) + HEADER;
        let given = (end.addr() - least_end).min(at_most);
        // SAFETY: the segment only shrinks, and by no more than its free end.
        unsafe { self.move_end(segment, end.addr() - given) }.map(|()| Ok(given))
    }

    /// # Safety
    /// As for [`Segment::set_end`]; the segment stays in its zone.
    unsafe fn move_end(&mut self, segment: Segment, end: usize) -> Result<(), Misuse> {
        self.guard_end(segment)?;
        let free = segment.free_end();
        if let Some(free) = free.filter(|_| HARDENED) {
            free.expect_poison(segment, end.saturating_sub(2 * GRANULE)..free.end())?;
        }
        let start = free.map_or(segment.blocks().end, |free| free.start());
        // SAFETY: the free end is in its zone's index. After it is out, everything from `start` to the
        // new sentinel is in no block, and has a used block or nothing before it.
        unsafe {
            if let Some(free) = free {
                self.home.index_for(start).take(free);
            }
            segment.set_end(end);
            if start < segment.blocks().end {
                self.free_span(Span::over(start..segment.blocks().end), segment);
            }
        }
        self.guard_links()
    }
}
