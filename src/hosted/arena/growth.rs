//! How an arena grows: by moving the top of its newest chunk, or else by mapping a longer one.
//!
//! What lies past the top is in no list, so memory that has been used once is always preferred to it.

use super::block::{Block, GRAIN, Header, LINKS, inner_pages};
use super::hardened;
use super::heap::{Arena, Shape, TO_PURGE};
use crate::hosted::chunks::chunk::{CHUNK, SLAB, page};
use crate::hosted::chunks::chunk_map::ChunkMap;
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::budget::Budget;
use crate::hosted::common::hardened::POISONS_FREE_MEMORY;
use crate::os::memory::{self, HUGE_PAGE};
use core::ops::Range;

const MIN_CHUNK: usize = 128 << 10;
/// Between these bounds, the top moves by a sixty-fourth of the arena.
const STEP: [usize; 2] = [64 << 10, 256 << 10];
/// The longest span whose headers leave few pages untouched.
const MAX_DENSE: usize = 8 << 10;
/// A huge page is asked for only in an arena of this size, because most of it may never be used.
const HUGE_FROM: usize = 8 << 20;

/// The longest span that a chunk of `len` bytes is sure to hold at `align`.
pub(crate) fn longest_in_chunk(len: usize, align: usize) -> usize {
    len.saturating_sub((ChunkState::front(len) + GRAIN).next_multiple_of(align))
}

impl Arena {
    /// Makes the free block at the top hold `shape`, if the limit and the system allow.
    #[cold]
    pub(super) fn grow(
        &mut self,
        shape: Shape,
        shard: usize,
        chunk_map: &ChunkMap,
        budget: &Budget,
    ) -> Option<()> {
        let span_in = |state: &ChunkState| {
            let start = Self::tail(state).checked_next_multiple_of(shape.align)?;
            Some(start..start.checked_add(shape.len)?).filter(|span| span.end <= state.room.end)
        };
        if self.growing().and_then(span_in).is_none() {
            ((GRAIN + shape.len).next_multiple_of(page()) <= budget.room()).then_some(())?;
            self.add_chunk(shape, shard, chunk_map, budget)?;
        }
        let is_slab = shape.len == SLAB && shape.align == SLAB;
        self.reach(self.growing().and_then(span_in)?, is_slab || shape.len <= MAX_DENSE, budget)
    }

    /// Moves the top so that `block` can grow to `len` bytes, if nothing but free memory lies between them.
    pub(super) fn grow_behind(&mut self, block: Block, len: usize, budget: &Budget) -> Option<()> {
        let (state, end) = (self.growing()?, block.address().checked_add(len)?);
        (Self::tail(state) == block.span().end && end <= state.room.end).then_some(())?;
        self.reach(block.span().end..end, false, budget)
    }

    /// Moves the top of the growing chunk past `span`, which is in its room and about to be taken. A span is dense
    /// if its blocks will leave few of its pages untouched.
    fn reach(&mut self, span: Range<usize>, is_dense: bool, budget: &Budget) -> Option<()> {
        let (state, end) = (self.growing()?, span.end.next_multiple_of(page()));
        let (top, boundary) = (state.top, state.top.next_multiple_of(HUGE_PAGE));
        // The pages of any padding stay clean, but for one at each end.
        let taken = top.min(Self::tail(state).next_multiple_of(page()));
        let cost = |to: usize| to.saturating_sub(taken.max((span.start / page()).saturating_sub(2) * page()));
        if end <= top || cost(end) > budget.room() {
            return (end <= top).then_some(());
        }
        // A long block gets no step, for the end mark would touch a page of the next one, which may never be written.
        let step = (self.extent / 64).clamp(STEP[0], STEP[1]).next_multiple_of(page());
        let step = if span.len() <= step / 4 { step } else { 0 };
        // The block that a step is made for is a sample of all that will fill it.
        let sparse = if is_dense { 0 } else { span.len().max(step) };
        let enters_huge_page =
            (boundary + 1..boundary + HUGE_PAGE / 4).contains(&end) && boundary + HUGE_PAGE <= state.room.end;
        let is_huge = enters_huge_page && self.wants_huge_page(state, budget);
        // A step stops short of a place for a huge page, which must be untouched when it is asked for.
        let ample = top.saturating_add(step).min(end.next_multiple_of(HUGE_PAGE)).clamp(end, state.room.end);
        let to = if cost(ample) <= budget.room() { ample } else { end };
        self.is_relieved &= !enters_huge_page;
        if is_huge {
            self.sparse = (self.sparse + 8 * sparse).saturating_sub(HUGE_PAGE / 4);
            return self.advance_by_huge_page(boundary, budget);
        }
        self.sparse = (self.sparse + 2 * sparse).saturating_sub(to - top).min(HUGE_PAGE);
        self.advance(to, budget)
    }

    /// If small blocks filled the last huge page's worth, they will probably fill the next. One fault then serves for
    /// 512.
    fn wants_huge_page(&self, state: &ChunkState, budget: &Budget) -> bool {
        let is_welcome = !POISONS_FREE_MEMORY && budget.limit() == usize::MAX && self.held() >= HUGE_FROM;
        let places = (state.top.saturating_sub(HUGE_PAGE).max(state.room.start)..state.top).step_by(SLAB);
        let follows_slabs = || {
            2 * places.clone().filter(|&place| state.chunk.tag(place).label().class().is_some()).count()
                > places.len()
        };
        is_welcome
            && !self.is_relieved
            && (self.sparse < HUGE_PAGE / 4 || follows_slabs())
            && memory::has_huge_pages()
    }

    fn advance_by_huge_page(&mut self, start: usize, budget: &Budget) -> Option<()> {
        debug_assert!(start.is_multiple_of(HUGE_PAGE) && self.growing().is_some_and(|it| it.top <= start));
        let (first, last) = (start + page(), start + HUGE_PAGE - page());
        // SAFETY: the place is aligned, and in the growing chunk past its top. Afterwards the pages between the
        // first and the last are clean inner ones.
        unsafe {
            memory::touch_huge_page(start);
            self.advance(start + HUGE_PAGE, budget)?;
            let state = self.state_mut(start);
            let pages = if state.is(start, |word| word.taken) { first } else { start }..last;
            state.make_dirty(pages.clone());
            budget.change_dirty(0, pages.len());
            self.clean -= pages.len();
            budget.excuse_held();
        }
        Some(())
    }

    /// Moves the top of the growing chunk to `to`, the start of a later page in its room.
    fn advance(&mut self, to: usize, budget: &Budget) -> Option<()> {
        let (tail, top) = self.growing().map(|state| (Self::tail(state), state.top))?;
        debug_assert!(
            to.is_multiple_of(page()) && self.growing().is_some_and(|it| top < to && to <= it.room.end)
        );
        if tail + LINKS > top && to > top + page() {
            // The links need a page too.
            self.advance(top + page(), budget)?;
            return self.advance(to, budget);
        }
        // SAFETY: the addresses are in the growing chunk. The page of the new fields is taken before those are
        // written, and that of the old ones is vacated afterwards.
        unsafe {
            let (state, ledger) = self.books(self.growing);
            state.occupy(to - page()..to, ledger, budget)?;
            hardened::poison(to - page()..to);
            (self.extent, self.clean) = (self.extent + (to - top), self.clean + (to - top - page()));
            if tail < top {
                self.index.unfile(Block::at(tail));
                hardened::poison_joint(top);
            }
            self.index.file(tail..to);
            Block::at(to).set_header(Header::END.after_free(true));
            self.state_mut(self.growing).top = to;
            if inner_pages(tail..to).contains(&(top - page())) {
                self.vacate(top - page()..top, budget);
            }
            self.list_chunk(self.growing, TO_PURGE);
        }
        debug_assert!(self.adds_up());
        Some(())
    }

    /// Maps a chunk that holds `shape`: twice as long as all the others together, and in a large arena as long as
    /// can be; or less if address space is short.
    fn add_chunk(&mut self, shape: Shape, shard: usize, chunk_map: &ChunkMap, budget: &Budget) -> Option<()> {
        let holds = |len: &usize| *len >= MIN_CHUNK && longest_in_chunk(*len, shape.align) >= shape.len;
        let lengths = (0..=CHUNK.ilog2()).rev().map(|bits| 1 << bits).take_while(holds);
        let is_large = self.extent >= HUGE_FROM / 2;
        let wanted = if is_large { CHUNK } else { (self.extent + shape.len) * 2 }
            .min(budget.limit().saturating_mul(4));
        let longest = lengths.clone().take_while(|&len| len >= wanted).last().unwrap_or(CHUNK);
        let mut lengths = lengths.skip_while(|&len| len > longest);
        let chunk = lengths.find_map(|len| ChunkState::map(len, shard, chunk_map))?;
        // What is left of the old one can serve shorter spans, unless the limit has no page to spare for its end mark.
        if let Some(end) = self.growing().filter(|old| old.top < old.room.end).map(|old| old.room.end)
            && budget.room() >= shape.len + 4 * page()
        {
            self.advance(end, budget);
        }
        // SAFETY: the node is new.
        unsafe { self.chunks.insert(ChunkState::node(chunk), (TO_PURGE, chunk.start())) };
        self.growing = chunk.start();
        Some(())
    }
}
