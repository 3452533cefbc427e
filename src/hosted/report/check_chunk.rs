//! Verifying one chunk: its blocks against each other, against its tags and against its page table.

use super::spans::{Use, ensure, slab_at, spans};
use crate::hosted::arena::block::{Block, GRAIN, HEADER, LINKS, inner_pages};
use crate::hosted::arena::hardened::{find_late_write, is_sealed};
use crate::hosted::arena::heap::Tally;
use crate::hosted::chunks::chunk::{SLAB, page};
use crate::hosted::chunks::pages::PageWord;
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::small::slab::Cut;
use crate::support::corruption::{Fault, Finding};
use core::ops::Range;

/// What an arena's chunks add up to.
#[derive(Default, PartialEq)]
pub(super) struct ArenaSums {
    pub(super) used: Tally,
    /// The bytes are those of the spans.
    pub(super) free: Tally,
    /// The free blocks that are no slivers.
    pub(super) listed: usize,
    pub(super) clean: usize,
    pub(super) extent: usize,
}

/// What all chunks and mappings add up to.
#[derive(Default, PartialEq)]
pub(super) struct Sums {
    pub(super) used: usize,
    pub(super) dirty: usize,
    pub(super) refused: usize,
    /// The whole slabs, and their free blocks.
    pub(super) slabs: usize,
    pub(super) free_in_slabs: usize,
}

fn examine_free(state: &ChunkState, span: Range<usize>) -> Result<(), Finding> {
    let (inner, links) = (inner_pages(span.clone()), (span.start + LINKS).min(span.end - HEADER) - 1);
    let has_its_pages = [links, span.end - HEADER].into_iter().all(|at| state.is(at, |word| word.taken));
    ensure(has_its_pages && state.pages().count(inner, &|word| word.taken) == 0, Fault::Page, span.start)?;
    // SAFETY: the block's fields lie in pages that are taken, and it is sealed before its other bytes are read.
    unsafe {
        ensure(Block::at(span.end).footer_before() == span.len(), Fault::Footer, span.end - 2 * HEADER)?;
        ensure(is_sealed(Block::at(span.start)), Fault::List, span.start)?;
        find_late_write(state, Block::at(span.start), span)
            .map_err(|misuse| (Fault::WriteAfterFree, misuse.address()))
    }
}

/// Every lock is held, and `state` is whole.
pub(super) fn examine_chunk(
    state: &ChunkState,
    arena: &mut ArenaSums,
    sums: &mut Sums,
) -> Result<(), Finding> {
    let (mut not_taken, mut slabs, mut last_slab) = (0, 0, None);
    for span in spans(state) {
        match span? {
            (span, Use::Free) => {
                examine_free(state, span.clone())?;
                not_taken += inner_pages(span.clone()).len();
                arena.free.add(1, span.len());
                arena.listed += usize::from(span.len() > GRAIN);
            }
            (span, Use::Fitted(capacity)) => {
                let is_in_whole_slab = state.chunk.tag(span.start).label().class().is_some();
                ensure(!is_in_whole_slab, Fault::Page, span.start)?;
                arena.used.add(1, capacity);
            }
            (span, Use::Slab(class, slab, blocks)) => {
                slabs += usize::from(last_slab.replace(slab) != Some(slab));
                if state.chunk.tag(span.start).split_class().is_some() {
                    let survivors = blocks.filter(|&block| !slab.is_free(Cut::of(class), block)).count();
                    arena.used.add(survivors, survivors * class.size());
                } else {
                    (sums.slabs, sums.free_in_slabs) =
                        (sums.slabs + 1, sums.free_in_slabs + slab.free_count());
                }
            }
        }
    }
    let mut tags = 0;
    for place in state.bytes().step_by(SLAB) {
        tags += usize::from(slab_at(state, place)?.is_some());
    }
    let (extent, pages) = (state.top - state.room.start, state.pages());
    let count = |choose: &dyn Fn(&PageWord) -> u64| pages.count(state.bytes(), choose);
    let (taken, dirty) = (count(&|word| word.taken), count(&|word| word.dirty));
    let is_consistent = state.top.is_multiple_of(page())
        && (taken, dirty) == (state.count(|word| word.taken), state.count(|word| word.dirty))
        && count(&|word| word.dirty & word.taken | word.refused & !word.dirty) == 0;
    ensure(tags == slabs && is_consistent && taken + not_taken == extent, Fault::Page, state.chunk.start())?;
    (arena.extent, arena.clean) = (arena.extent + extent, arena.clean + not_taken - dirty);
    (sums.used, sums.dirty) = (sums.used + taken, sums.dirty + dirty);
    sums.refused += count(&|word| word.refused);
    Ok(())
}
