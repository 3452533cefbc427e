//! Adding a region: it is cut into segments, and may bring a larger index.

use crate::heap::Heap;
use crate::heap::access::{Access, Exclusive};
use crate::heap::block::{Free, GRANULE, MIN_INDEXED, Span};
use crate::heap::error::RegionError;
use crate::heap::index::link::Base;
use crate::heap::index::zone::Zone;
use crate::heap::index::{Index, table::Table};
use crate::heap::segment::{BLOCKS_IN_A_STEP, Headers, MAX_LEN, RECORD, Segment};
use crate::support::misuse::{Misuse, or_abort};
use core::mem;
use core::ops::Range;
use core::ptr::{self, NonNull};

/// The room of a far zone.
const ZONE: usize = size_of::<Zone>().next_multiple_of(GRANULE);

/// The adding of a region, in steps between which a lock can be left. Nothing else may use the heap between two.
pub(crate) struct Addition {
    /// The bytes that are in no segment yet.
    rest: Range<usize>,
    /// The table that it brings if the heap has a smaller one, unless that goes by the region's length.
    table: Option<Table>,
    len: usize,
    stage: Stage,
    outcome: Result<Result<(), RegionError>, Misuse>,
}

enum Stage {
    Check,
    Plan,
    /// The new index takes the free blocks that these headers lead to, before the segment is made.
    Refile(Option<Headers>, Piece),
    Link(Piece),
}

/// The bytes of a new segment, and how many of them its zone and table take.
#[derive(Clone)]
struct Piece(Range<usize>, usize);

impl Addition {
    /// # Safety
    /// As for [`Heap::add_region`], of the heap that its steps are given.
    pub(crate) unsafe fn new(start: *mut u8, len: usize) -> Self {
        let start = start.expose_provenance();
        let outcome = Ok(Err(RegionError::TooSmall { len, least: 0 }));
        Addition { rest: start..start, table: None, len, stage: Stage::Check, outcome }
    }

    /// Chooses the table as for a region of `len` bytes, whatever its own length.
    pub(crate) fn with_table_for(self, len: usize) -> Self {
        Addition { table: Some(Table::of_region(len)), ..self }
    }

    /// The most bytes of a region [with such a table](Self::with_table_for) that are not its first block's to give.
    pub(crate) const fn overhead_with_table_for(len: usize) -> usize {
        RECORD + ZONE + Table::of_region(len).size() + MIN_INDEXED + Heap::BLOCK_OVERHEAD
    }

    pub(crate) fn run(mut self, heap: &impl Access) -> Result<(), RegionError> {
        heap.serve_in_steps(|heap| self.step(heap));
        or_abort(self.outcome)
    }

    /// All the steps, in one hold.
    pub(crate) fn finish(mut self, heap: &mut Heap) -> Result<Result<(), RegionError>, Misuse> {
        heap.run(|heap| self.step(heap));
        // The heap's holder may have unsettled it to hear of the next call.
        heap.unsettle();
        self.outcome
    }

    /// Tells whether it was the last.
    fn step(&mut self, heap: &mut Heap) -> bool {
        let next = match mem::replace(&mut self.stage, Stage::Plan) {
            Stage::Check => {
                let bytes = heap.unclaimed(self.rest.start, self.len);
                self.rest = bytes.clone().unwrap_or_default();
                return bytes.map_err(|refusal| self.outcome = Ok(Err(refusal))).is_err();
            }
            Stage::Plan => self.plan(heap),
            Stage::Refile(Some(headers), piece) => {
                Ok(Some(Stage::Refile(heap.refile(headers, piece.0.start), piece)))
            }
            Stage::Refile(None, piece) | Stage::Link(piece) => {
                self.outcome = Ok(Ok(()));
                // SAFETY: the piece was planned for this heap, which nothing else has used since.
                unsafe { heap.link(piece) };
                heap.guard_links().map(|()| None)
            }
        };
        match next {
            Ok(Some(stage)) => self.stage = stage,
            Ok(None) => return self.rest.is_empty(),
            Err(misuse) => self.outcome = Err(misuse),
        }
        self.outcome.is_err()
    }

    /// Cuts off the next segment's bytes, and gives the heap their zone and their table if it needs those. There is no next stage
    /// if they are too few.
    fn plan(&mut self, heap: &mut Heap) -> Result<Option<Stage>, Misuse> {
        let start = self.rest.start;
        if heap.first.is_none() {
            heap.home.index = Index::empty(Base::around(Segment::record_address(start)));
        }
        let (middle, in_zone) = heap.home.tile(start);
        let bytes = start..start + self.rest.len().min(MAX_LEN).min(in_zone);
        let index = heap.home.index_for(start);
        let is_far = !index.base.reaches(start);
        let table = self.table.unwrap_or(Table::of_region(self.len.min(bytes.len().saturating_mul(16))));
        let has_table = is_far || index.would_gain_from(table);
        if has_table && heap.advance_any_search() {
            return Ok(Some(Stage::Plan));
        }
        self.rest.start = bytes.end;
        let zone = if is_far { ZONE } else { 0 };
        let extra = zone + if has_table { table.size() } else { 0 };
        let least = Segment::overhead(start, extra) + MIN_INDEXED;
        if bytes.len() < least {
            self.outcome = self.outcome.map(|it| it.or(Err(RegionError::TooSmall { len: self.len, least })));
            return Ok(None);
        }
        if !has_table {
            return Ok(Some(Stage::Link(Piece(bytes, extra))));
        }
        if !is_far {
            // Filling the new index seals every free block anew, which would hide any damage.
            heap.guard_all_free()?;
        }
        let (base, address) = (Base::around(middle), Segment::record_address(start) + RECORD);
        // SAFETY: the bytes are the caller's gift, exposed and in no segment. They hold the record, the zone, the table and a
        // block, each aligned to 8.
        unsafe {
            if is_far {
                let far = ptr::with_exposed_provenance_mut::<Zone>(address);
                far.write(Zone::new(Index::empty(base), heap.home.next()));
                heap.home.set_next(NonNull::new(far));
            }
            heap.home.index_for(start).reset(base, address + zone, table);
        }
        Ok(Some(Stage::Refile(heap.first.map(Segment::walk), Piece(bytes, extra))))
    }
}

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
        unsafe { Addition::new(start, len) }.run(Exclusive::of(self))
    }

    /// Makes the heap forget all that it had, and gives it one region, with none of the code that several
    /// regions need. A region that is too small is ignored. Blocks are placed as after
    /// [`add_region`](Self::add_region).
    ///
    /// # Safety
    /// As for `add_region`; `len` is at most `isize::MAX`, and is the same at each call.
    #[inline]
    pub(crate) unsafe fn add_only_region(&mut self, start: *mut u8, len: usize) {
        let words = ptr::from_mut(self).cast::<u32>();
        // SAFETY: a heap with no memory is all zeros, and is whole words. The writes are volatile, or they would link `memset`
        // into firmware.
        (0..size_of::<Heap>() / size_of::<u32>())
            .for_each(|word| unsafe { words.add(word).write_volatile(0) });
        if len > MAX_LEN {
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
                self.usage.gain(blocks.size());
                self.home.index.set_table(Base::around(segment.address()), segment.extra().start, table);
                (self.first, self.newest) = (Some(segment), Some(segment));
                self.home.index.put(blocks);
            }
        }
    }

    /// The addresses of a new region, if it may be added.
    pub(super) fn unclaimed(&self, start: usize, len: usize) -> Result<Range<usize>, RegionError> {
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

    /// Makes a segment, and frees its bytes.
    ///
    /// # Safety
    /// The bytes are exposed, ours, in no segment and at most [`MAX_LEN`]. They lie in one zone, which has a table, and hold
    /// the record, the extra bytes and a block.
    unsafe fn link(&mut self, Piece(bytes, extra): Piece) {
        let before = self.segment_before(bytes.start);
        // SAFETY: the caller guarantees that the bytes are ours and hold all that.
        unsafe {
            let segment = Segment::create(bytes, extra, before.map_or(self.first, Segment::next));
            match before {
                Some(before) => before.set_next(Some(segment)),
                None => self.first = Some(segment),
            }
            self.newest = Some(segment);
            self.free_span(Span::over(segment.blocks()), segment);
        }
    }

    /// Puts the next free block that `headers` come to in the new index that reaches `address`, unless they pass many used ones
    /// first. Gives the headers that are left in the heap.
    fn refile(&mut self, mut headers: Headers, address: usize) -> Option<Headers> {
        let (index, segment) = (self.home.index_for(address), headers.segment());
        for _ in 0..BLOCKS_IN_A_STEP {
            let Some((start, header)) = headers.next().filter(|_| index.base.reaches(segment.address()))
            else {
                return segment.next().map(Segment::walk);
            };
            if header.is_free() {
                // SAFETY: the block is in reach, has no free neighbour and is not in the new index.
                unsafe { index.put(Free::at(start, header.size()).dissolve()) };
                break;
            }
        }
        Some(headers)
    }

    /// Puts all free blocks in the new, empty index that reaches `address`.
    #[cfg(any(test, target_arch = "wasm32"))]
    pub(in crate::heap) fn fill_index(&mut self, address: usize) {
        let mut headers = self.first.map(Segment::walk);
        while let Some(left) = headers {
            headers = self.refile(left, address);
            self.settle();
        }
    }

    /// # Safety
    /// `span` is not empty, lies in `segment`, and has no free neighbour.
    pub(super) unsafe fn free_span(&mut self, span: Span, segment: Segment) {
        span.tell_next(true);
        self.usage.gain(span.size());
        // SAFETY: the caller guarantees that `span` is not empty, lies in `segment` and has no free neighbour. A
        // segment lies in one zone, so that zone's index reaches the span.
        unsafe { self.home.index_for(segment.address()).put(span) };
    }
}
