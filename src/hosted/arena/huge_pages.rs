//! When an arena grows by transparent huge pages.
//!
//! One fault then serves for 512, but the first write makes all 2 MiB resident. So the arena first grows by ordinary
//! pages, and asks the kernel whether the program wrote them. If it did, huge pages follow for as much again as the
//! arena holds, and only for blocks like those that were written. Then it measures anew.

use super::shape::Shape;
use crate::hosted::chunks::chunk::{CHUNK, MIN_PAGE, SLAB};
use crate::hosted::chunks::state::ChunkState;
use crate::os::memory::{self, HUGE_PAGE};

/// A smaller arena gets no huge page, because the unused end of the last one would be too large a part of it.
const LEAST_HELD: usize = 4 * HUGE_PAGE;

/// All zeros has measured nothing.
#[derive(Clone, Copy)]
pub(crate) struct HugePages {
    /// The bytes of huge pages that the last measurement still allows.
    credit: usize,
    /// The most room that one block took, in the ordinary pages since the last measurement that failed.
    longest: usize,
}

/// Whether the program has written nearly all of the last 2 MiB of a chunk, unless those were a huge page. The newest
/// slab of each class is partly unused, so slabs count as written.
fn is_top_written(state: &ChunkState) -> Option<bool> {
    let pages = state.top.saturating_sub(HUGE_PAGE).max(state.room.start)..state.top;
    if pages.len() < HUGE_PAGE / 8 || state.is_huge(pages.start) || state.is_huge(pages.end - 1) {
        return None;
    }
    let (is_in_slab, mut unwritten) = (|&page: &usize| state.chunk.tag(page).label().class().is_some(), 0);
    let is_known = memory::each_run(pages.clone(), &mut |run, is_resident| {
        if !is_resident {
            unwritten += run.step_by(MIN_PAGE).filter(|page| !is_in_slab(page)).count() * MIN_PAGE;
        }
    });
    Some(is_known && unwritten <= pages.len() / 8)
}

impl HugePages {
    /// Whether a span of this `shape` gets the huge pages that it reaches into, which have that many `bytes`. It is
    /// about to be cut at the top of `state`, in an arena that has `held` bytes.
    pub(super) fn admit(&mut self, shape: Shape, bytes: usize, state: &ChunkState, held: usize) -> bool {
        let room = if shape.len == SLAB && shape.align == SLAB { 0 } else { shape.len + shape.align };
        if bytes > 0 && held >= LEAST_HELD && memory::has_huge_pages() {
            match is_top_written(state) {
                Some(true) => self.credit = (2 * held).min(CHUNK),
                Some(false) => *self = HugePages { credit: 0, longest: 0 },
                None => {}
            }
        }
        let is_admitted = (1..=self.credit).contains(&bytes) && room <= MIN_PAGE.max(2 * self.longest);
        if is_admitted {
            self.credit -= bytes;
        } else {
            self.longest = self.longest.max(room);
        }
        is_admitted
    }
}
