//! How an arena grows: by moving the top of its newest chunk, or else by mapping a longer one.
//!
//! What lies past the top is in no list, so memory that has been used once is always preferred to it.

use super::block::{Block, GRAIN, Header, LINKS, inner_pages, overlap, pages_around};
use super::hardened;
use super::heap::Arena;
use super::index::PROBES;
use super::shape::{STEP, Shape};
use crate::hosted::chunks::chunk::{CHUNK, page};
use crate::hosted::chunks::chunk_map::ChunkMap;
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::budget::{Budget, Listing};
use crate::hosted::common::hardened::POISONS_FREE_MEMORY;
use crate::os::memory::HUGE_PAGE;
use core::ops::Range;

/// The longest span that a chunk of `len` bytes is sure to hold at `align`.
pub(crate) fn longest_in_chunk(len: usize, align: usize) -> usize {
    len.saturating_sub((ChunkState::front(len) + GRAIN).next_multiple_of(align))
}

/// Where `shape` would lie in the free memory at the top of `state`.
fn span_at_top(state: &ChunkState, shape: Shape) -> Option<Range<usize>> {
    let start = Arena::tail(state).checked_next_multiple_of(shape.align)?;
    Some(start..start.checked_add(shape.len)?)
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
        let mapped_span = |arena: &mut Self| {
            span_at_top(arena.growing()?, shape).filter(|span| arena.map_up_to(span.end, chunk_map))
        };
        let span = mapped_span(self).or_else(|| {
            ((GRAIN + shape.len).next_multiple_of(page()) <= budget.room()).then_some(())?;
            let next = self.add_chunk(shape, shard, chunk_map, budget);
            let next = next.or_else(|| self.lengthen_older_chunk(shape, chunk_map))?;
            if self.growing != 0 {
                // SAFETY: the growing chunk is this arena's.
                unsafe { self.state_mut(self.growing) }.unmap_past_top(chunk_map);
            }
            self.growing = next;
            mapped_span(self)
        })?;
        self.reach(span, shape, chunk_map, budget)
    }

    /// Moves the top so that `block` can grow to `len` bytes, if nothing but free memory lies between them, and no
    /// free block would hold it.
    pub(super) fn grow_behind(
        &mut self,
        block: Block,
        len: usize,
        chunk_map: &ChunkMap,
        budget: &Budget,
    ) -> Option<()> {
        let end = block
            .address()
            .checked_add(len)
            .filter(|_| len < CHUNK && self.index.find(len, GRAIN, PROBES).is_none())?;
        (Self::tail(self.growing()?) == block.span().end && self.map_up_to(end, chunk_map)).then_some(())?;
        self.reach(block.span().end..end, Shape { len, align: GRAIN }, chunk_map, budget)
    }

    /// Whether the growing chunk reaches to `end`, or can be made to.
    fn map_up_to(&mut self, end: usize, chunk_map: &ChunkMap) -> bool {
        // SAFETY: the callers have found that there is a growing chunk, which is this arena's.
        unsafe { self.state_mut(self.growing) }.map_up_to(end, STEP, chunk_map)
    }

    /// Moves the top of the growing chunk past `span`, which is in its room and about to be taken for `shape`.
    fn reach(
        &mut self,
        span: Range<usize>,
        shape: Shape,
        chunk_map: &ChunkMap,
        budget: &Budget,
    ) -> Option<()> {
        let (state, end) = (self.growing()?, span.end.next_multiple_of(page()));
        let top = state.top;
        // The pages of any padding stay clean, but for one at each end.
        let taken = top.min(Self::tail(state).next_multiple_of(page()));
        let cost = |to: usize| to.saturating_sub(taken.max((span.start / page()).saturating_sub(2) * page()));
        if end <= top || cost(end) > budget.room() {
            return (end <= top).then_some(());
        }
        let huge = top.next_multiple_of(HUGE_PAGE)..end.next_multiple_of(HUGE_PAGE);
        // A step has room for a whole number of such spans, and so none to spare after a long one: its footer would
        // touch a page of the next, which may never be written. It stops short of the place for a huge page, which must
        // be untouched when it is asked for.
        let ample = (span.start + STEP / span.len() * span.len()).next_multiple_of(page());
        let ample = ample.min(huge.end).clamp(end, state.room.end);
        let may_be_huge = !POISONS_FREE_MEMORY && budget.limit() == usize::MAX;
        let mut huge_pages = self.huge_pages;
        let is_huge = may_be_huge && huge_pages.admit(shape, !huge.is_empty(), state, self.held());
        self.huge_pages = huge_pages;
        if is_huge && self.map_up_to(huge.end, chunk_map) {
            return self.advance_by_huge_pages(huge, &span, budget);
        }
        self.advance(if cost(ample) <= budget.room() { ample } else { end }, budget)
    }

    /// Moves the top to the end of `huge`, and has the system fill that with huge pages. The free pages beside `span`
    /// will be resident too, and so count as dirty.
    fn advance_by_huge_pages(
        &mut self,
        huge: Range<usize>,
        span: &Range<usize>,
        budget: &Budget,
    ) -> Option<()> {
        // SAFETY: the growing chunk is this arena's. The pages that are made dirty are inner ones of the free block at
        // its top, and were past the top before, so they are clean.
        unsafe {
            self.state_mut(self.growing).prefer_huge_pages(huge.clone());
            self.advance(huge.end, budget)?;
            let state = self.state_mut(huge.start);
            let (free, taken) = (inner_pages(Self::tail(state)..huge.end), pages_around(span));
            let beside =
                [huge.start..taken.start, taken.end..huge.end].map(|pages| overlap(pages, free.clone()));
            for pages in beside.into_iter().filter(|pages| !pages.is_empty()) {
                self.state_mut(huge.start).make_dirty(pages.clone());
                budget.change_dirty(0, pages.len());
                budget.controller.count_fault(pages.len());
                self.clean -= pages.len();
            }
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
            let (state, ledger) = self.state_and_ledger(self.growing);
            state.occupy(to - page()..to, ledger, budget)?;
            hardened::poison(to - page()..to);
            (self.extent, self.clean) = (self.extent + (to - top), self.clean + (to - top - page()));
            if tail < top {
                self.index.remove(Block::at(tail));
                hardened::poison_joint(top);
            }
            self.index.insert(tail..to);
            Block::at(to).set_header(Header::END.after_free(true));
            self.state_mut(self.growing).top = to;
            if inner_pages(tail..to).contains(&(top - page())) {
                self.vacate(top - page()..top, budget);
            }
        }
        debug_assert!(self.adds_up());
        Some(())
    }

    /// Maps a chunk that holds `shape`, and gives its start. It may grow to at least four times the arena's length,
    /// unless address space is short. Its metadata, which is mapped at once, is a twentieth of that.
    fn add_chunk(
        &mut self,
        shape: Shape,
        shard: usize,
        chunk_map: &ChunkMap,
        budget: &Budget,
    ) -> Option<usize> {
        let holds = |len: &usize| *len >= 2 * STEP && longest_in_chunk(*len, shape.align) >= shape.len;
        let lengths = (0..=CHUNK.ilog2()).rev().map(|bits| 1 << bits).take_while(holds);
        let wanted = (self.extent + shape.len).min(budget.limit()).saturating_mul(4);
        let longest = lengths.clone().take_while(|&len| len >= wanted).last().unwrap_or(CHUNK);
        let needed =
            |len: usize| (len - longest_in_chunk(len, shape.align) + shape.len).next_multiple_of(STEP);
        let mut lengths = lengths.skip_while(|&len| len > longest);
        let chunk = lengths.find_map(|len| ChunkState::map(len, needed(len), shard, chunk_map))?;
        // SAFETY: the node is new.
        unsafe { self.chunks.insert(ChunkState::node(chunk), (Listing::Plain as usize, chunk.start())) };
        Some(chunk.start())
    }

    /// Lengthens a chunk that was left short so that it holds `shape`, and gives its start. The mapping that was in its
    /// way may have gone, and with 32 bits there are few places for new chunks.
    fn lengthen_older_chunk(&mut self, shape: Shape, chunk_map: &ChunkMap) -> Option<usize> {
        let mut from = 0;
        loop {
            let state = self.chunk_from(from, Listing::Plain)?;
            let (start, span) = (state.chunk.start(), span_at_top(state, shape));
            let span = span.filter(|_| start != self.growing);
            // SAFETY: the chunk is this arena's.
            if span.is_some_and(|span| unsafe { self.state_mut(start) }.map_up_to(span.end, STEP, chunk_map))
            {
                return Some(start);
            }
            from = start + 1;
        }
    }
}
