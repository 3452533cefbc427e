//! When an arena grows by transparent huge pages.
//!
//! One page fault then does the work of 512, but the first write makes all 2 MiB resident. So the arena first grows by
//! ordinary pages, and asks the kernel whether the program wrote them. If it did, huge pages follow, but only for
//! blocks like those that were written. Every chunk starts with ordinary pages, which are measured afresh.

use super::shape::Shape;
use crate::hosted::chunks::chunk::{Chunk, MIN_PAGE, SLAB};
use crate::hosted::chunks::state::ChunkState;
use crate::os::memory::{self, HUGE_PAGE};
use core::ops::Range;

/// The unused end of the last huge page is at most an eighth of an arena that has been this large.
const LARGE: usize = 8 * HUGE_PAGE;
/// From this size, a smaller arena gets huge pages while it is being filled, and so is likely to use them up.
const LEAST_HELD: usize = 3 * HUGE_PAGE;

/// What an arena has measured of the program's writes. All zeros means that nothing has been measured.
pub(crate) struct HugePages {
    /// The end of the pages that were last measured, and whether they had been written.
    measured: usize,
    was_written: bool,
    has_been_large: bool,
    /// The most room that one block has taken in ordinary pages, since the last that were not written.
    longest: usize,
}

/// Up to 2 MiB of the ordinary pages that a chunk has grown by last.
fn newest_ordinary_pages(state: &ChunkState) -> Range<usize> {
    let mut end = state.top;
    while end > state.room.start && state.is_huge(end - 1) {
        end -= HUGE_PAGE;
    }
    let start = end.saturating_sub(HUGE_PAGE).max(state.room.start);
    if state.is_huge(start) { start.next_multiple_of(HUGE_PAGE)..end } else { start..end }
}

/// Whether the program has written nearly all of `pages`, which are in `chunk`. The newest slab of each class is partly
/// unused, so slabs count as written. It needs no lock.
pub(super) fn are_written(pages: Range<usize>, chunk: Chunk) -> bool {
    let (is_in_slab, mut unwritten) = (|&page: &usize| chunk.tag(page).label().class().is_some(), 0);
    let is_known = memory::each_run(pages.clone(), &mut |run, is_resident| {
        if !is_resident {
            unwritten += run.step_by(MIN_PAGE).filter(|page| !is_in_slab(page)).count() * MIN_PAGE;
        }
    });
    is_known && unwritten <= pages.len() / 8
}

impl HugePages {
    /// Whether an arena that has `held` bytes, of which it could `spare` some, can have huge pages at all.
    pub(super) fn are_possible(&mut self, held: usize, spare: usize) -> bool {
        self.has_been_large |= held >= LARGE;
        let is_filling = held >= LEAST_HELD && spare <= held / 32;
        (self.has_been_large || is_filling) && memory::has_huge_pages()
    }

    /// The pages of `state` that are to be measured before its next huge page, if there are any.
    pub(super) fn sample(&self, state: &ChunkState) -> Option<Range<usize>> {
        Some(newest_ordinary_pages(state))
            .filter(|pages| pages.len() >= HUGE_PAGE / 8 && pages.end != self.measured)
    }

    pub(super) fn note_sample(&mut self, pages: Range<usize>, was_written: bool) {
        (self.measured, self.was_written) = (pages.end, was_written);
        self.longest *= usize::from(was_written);
    }

    /// Whether a span of this `shape` gets huge pages, if that `is_possible`.
    pub(super) fn admit(&mut self, shape: Shape, is_possible: bool) -> bool {
        let room = if shape.len == SLAB && shape.align == SLAB { 0 } else { shape.len + shape.align };
        let is_admitted = is_possible && self.was_written && room <= MIN_PAGE.max(2 * self.longest);
        if !is_admitted {
            self.longest = self.longest.max(room);
        }
        is_admitted
    }
}
