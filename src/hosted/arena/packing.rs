//! An arena's part in compaction: which blocks are worth moving, and where to.
//!
//! Each *run* of used blocks keeps about one page that it does not fill. So short runs are moved, and are laid end to end in
//! one long free block. A best fit would put them among other short runs, which may be about to move.

use super::block::{Block, GRAIN, Header};
use super::heap::{Arena, Terms};
use super::index::list_of;
use super::shape::Shape;
use crate::hosted::chunks::chunk::{SLAB, page};
use crate::hosted::common::grant::{Grant, Order};
use core::ops::Range;

/// A run of this many pages loses about an eighth, and stays.
const LONG_RUN_PAGES: usize = 8;
/// The most blocks that are looked at for the end of a run. Each may miss the processor's cache.
const MAX_STEPS: usize = 16;

/// The bytes of a run that is not worth moving.
pub(crate) fn long_run() -> usize {
    LONG_RUN_PAGES * page()
}

/// The least free block that moved blocks are laid in. It makes several long runs.
pub(crate) fn packing_room() -> Shape {
    Shape { len: 4 * long_run(), align: GRAIN }
}

/// Whether the block with this `header` at `address` is free, and is more than the padding of the next. A block that moves keeps
/// its alignment, and would get such padding again.
#[inline]
pub(crate) fn is_gap(address: usize, header: Header) -> bool {
    header.is_free() && header.len() >= page().min(1 << (address + header.len()).trailing_zeros())
}

impl Arena {
    /// Whether it has enough free bytes among its pages for compaction to be of use.
    pub(crate) fn is_worth_compacting(&self) -> bool {
        self.spare() > self.reserve()
    }

    /// Whether `span` is in a short run, with at least a quarter as much free memory around that.
    ///
    /// # Safety
    /// `span` is a used block of this arena, or a piece of a split slab.
    pub(crate) unsafe fn is_isolated(&self, span: Range<usize>) -> bool {
        // SAFETY: the caller guarantees that the span has a header at each end, and each header leads to the next.
        unsafe {
            let (state, first) = (self.state(span.start), Block::at(span.start));
            // Headers lead only forward. But a page that is not taken lies in a free block.
            let start = span.start / page() * page();
            let earlier = start.saturating_sub(long_run() / 2).max(state.room.start)..start;
            let is_near_free_page = || state.pages().first_run(earlier, &|word| !word.taken).is_some();
            let before = Some(first).filter(|it| it.header().is_after_free()).map(Block::footer_before);
            let before = before.filter(|&len| is_gap(span.start - len, Header::free(len)));
            let Some(before) = before.or_else(|| is_near_free_page().then(page)) else { return false };
            let mut end = span.end;
            for _ in 0..MAX_STEPS {
                let (header, run) = (Block::at(end).header().after_free(false), end - span.start);
                match header {
                    _ if run >= long_run() => return false,
                    _ if is_gap(end, header) => return before + header.len() >= run / 4,
                    _ if header.is_used() || header.is_free() => end += header.len(),
                    Header::SLAB if state.chunk.tag(end).label().class().is_some() => end += SLAB,
                    // The top, or the survivors of a split slab, which are likely to move too.
                    _ => return true,
                }
            }
            false
        }
    }

    /// The free block that was last cut from, if it is still as it was and `fits`; or else another long one.
    fn packing_hole(
        &self,
        fits: impl Fn(&Range<usize>) -> Option<Range<usize>>,
        terms: Terms,
    ) -> Option<(Block, Range<usize>)> {
        let place = |hole: Block| Some((hole, fits(&hole.span()).filter(|span| !self.withholds(span))?));
        let last = self.index.find_listed(list_of(self.packing.hole.len()), self.packing.hole.start);
        last.and_then(place).or_else(|| place(self.search(packing_room(), terms)?.0))
    }

    /// A block for an `order` of less than a long run, right after the one that was moved last.
    pub(crate) fn take_packed(&mut self, order: Order, terms: Terms) -> Option<Grant> {
        let Shape { len, align } = Shape::of(order, GRAIN);
        let at_front = |hole: &Range<usize>| {
            Some(hole.start.next_multiple_of(align))
                .map(|start| start..start + len)
                .filter(|span| span.end <= hole.end)
        };
        let (hole, span) = self.packing_hole(at_front, terms)?;
        self.packing.hole = span.end..hole.span().end;
        // SAFETY: the hole is from the index, and holds the span.
        unsafe { self.take_at(hole, span, order, terms.budget) }
    }

    /// The start of a new slab's span. Slabs fill the free block from its end, so that their alignment leaves no gaps.
    pub(crate) fn take_packed_slab(&mut self, terms: Terms) -> Option<usize> {
        let at_end = |hole: &Range<usize>| {
            Some(hole.end / SLAB * SLAB).map(|end| end - SLAB..end).filter(|span| span.start >= hole.start)
        };
        let (hole, span) = self.packing_hole(at_end, terms)?;
        self.packing.hole = hole.address()..span.start;
        // SAFETY: the hole is from the index, and holds the span.
        unsafe { self.cut_apart(hole, span.clone(), Header::SLAB, terms.budget) }.then_some(span.start)
    }
}
