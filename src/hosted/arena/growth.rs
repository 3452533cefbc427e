//! How an arena grows: by moving the top of its newest chunk, or else by mapping a longer one.
//!
//! What lies past the top is in no list, so memory that has been used once is always preferred to it.

use super::block::{Block, GRAIN, Header, LINKS, inner_pages, overlap};
use super::hardened;
use super::heap::{Arena, Gauges};
use super::huge_pages::are_written;
use super::index::PROBES;
use super::shape::{STEP, Shape};
use crate::hosted::chunks::chunk::{CHUNK, page};
use crate::hosted::chunks::chunk_map::ChunkMap;
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::budget::{Budget, Listing};
use crate::hosted::common::hardened::POISONS_FREE_MEMORY;
use crate::os::Guard;
use crate::os::memory::{self, HUGE_PAGE};
use core::ops::Range;

/// The longest span that a chunk of `len` bytes is sure to hold at `align`.
pub(crate) fn longest_in_chunk(len: usize, align: usize) -> usize {
    len.saturating_sub((ChunkState::front(len) + GRAIN).next_multiple_of(align))
}

/// An arena in the hands of the thread that has its shard's lock for growth. So the tops and the bounds of its chunks stay
/// as they are, though other threads may cut and free blocks during each system call.
pub(super) struct Growth<'a> {
    pub(super) arena: Guard<'a, Arena, Gauges>,
    pub(super) _growing: Guard<'a, ()>,
    pub(super) shard: usize,
    pub(super) chunk_map: &'a ChunkMap,
    pub(super) budget: &'a Budget,
}

impl Growth<'_> {
    /// Makes the free block at the top hold `shape`, if the limit and the system allow.
    #[cold]
    pub(super) fn grow(&mut self, shape: Shape) -> Option<()> {
        // Another round is needed only if other threads have cut from the top meanwhile.
        loop {
            let span = self.map_for(self.arena.growing, shape).or_else(|| self.change_chunk(shape))?;
            self.reach(span, shape)?;
            let state = self.arena.growing()?;
            if self.arena.place(Arena::tail(state), shape)?.end <= state.top {
                return Some(());
            }
        }
    }

    /// Moves the top so that `block` can grow to `len` bytes, unless other threads cut what lies between meanwhile.
    pub(super) fn grow_behind(&mut self, block: Block, len: usize) -> Option<()> {
        self.arena.is_best_grown_at_top(block, len).then_some(())?;
        let span = block.span().end..block.address().checked_add(len)?;
        // SAFETY: the block ends at the tail of the growing chunk, so there is one.
        unsafe { self.map_up_to(self.arena.growing, span.end) }?;
        self.reach(span, Shape { len, align: GRAIN })
    }

    /// Where `shape` would lie at the top of the chunk at `start`, if that is mapped so far or can be. `start` is that
    /// of a chunk of this arena, or zero.
    fn map_for(&mut self, start: usize, shape: Shape) -> Option<Range<usize>> {
        // SAFETY: the callers give a chunk of this arena.
        unsafe {
            let span =
                self.arena.place(Arena::tail((start != 0).then(|| self.arena.state(start))?), shape)?;
            self.map_up_to(start, span.end).map(|()| span)
        }
    }

    /// Has the chunk at `start` reach to `end`, if it can.
    ///
    /// # Safety
    /// It is a chunk of this arena.
    unsafe fn map_up_to(&mut self, start: usize, end: usize) -> Option<()> {
        // SAFETY: the caller guarantees that the chunk is this arena's, and nobody unmaps one during a growth.
        unsafe {
            if end > self.arena.state(start).room.end {
                let mapping = Some(self.arena.state(start).mapping()).filter(|it| it.may_reach(end))?;
                let end = self.arena.unlocked(|| mapping.lengthen(end, STEP, self.chunk_map))?;
                self.arena.state_mut(start).room.end = end;
            }
        }
        Some(())
    }

    /// Makes a chunk that holds `shape` the growing one, and tells where the shape would lie. The last one gives back its
    /// addresses past the top.
    fn change_chunk(&mut self, shape: Shape) -> Option<Range<usize>> {
        ((GRAIN + shape.len).next_multiple_of(page()) <= self.budget.room()).then_some(())?;
        let next = self.add_chunk(shape).or_else(|| self.lengthen_older_chunk(shape))?;
        let last = self.arena.growing().filter(|state| state.top < state.room.end);
        if let Some((start, top, mapping)) =
            last.map(|state| (state.chunk.start(), state.top, state.mapping()))
        {
            // SAFETY: no block has ever lain past the top, and the chunk is this arena's.
            unsafe {
                let end = self.arena.unlocked(|| mapping.shorten(top, self.chunk_map));
                self.arena.state_mut(start).room.end = end;
            }
        }
        self.arena.growing = next;
        self.map_for(next, shape)
    }

    /// Moves the top of the growing chunk past `span`, which is in its room and about to be taken for `shape`.
    fn reach(&mut self, span: Range<usize>, shape: Shape) -> Option<()> {
        let (state, end, budget) = (self.arena.growing()?, span.end.next_multiple_of(page()), self.budget);
        let top = state.top;
        // The pages of any padding stay clean, but for one at each end.
        let taken = top.min(Arena::tail(state).next_multiple_of(page()));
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
        if may_be_huge && self.admits_huge_pages(shape, &huge)? && self.fill_with_huge_pages(&huge).is_some()
        {
            return self.arena.advance_by_huge_pages(huge, budget);
        }
        self.arena.advance(if cost(ample) <= budget.room() { ample } else { end }, budget)
    }

    /// Whether a span of this `shape` at the top gets the `huge` pages, of which there may be none.
    fn admits_huge_pages(&mut self, shape: Shape, huge: &Range<usize>) -> Option<bool> {
        let (held, spare) = (self.arena.held(), self.arena.spare());
        let is_possible = self.arena.huge_pages.are_possible(held, spare) && !huge.is_empty();
        let state = self.arena.growing()?;
        if let Some(pages) = self.arena.huge_pages.sample(state).filter(|_| is_possible) {
            let chunk = state.chunk;
            let was_written = self.arena.unlocked(|| are_written(pages.clone(), chunk));
            self.arena.huge_pages.note_sample(pages, was_written);
        }
        Some(self.arena.huge_pages.admit(shape, is_possible))
    }

    /// Maps `huge`, which lies past the top, and has the system fill it now. A header that was the first to touch a huge
    /// page would keep the arena locked while the kernel finds 2 MiB and clears them.
    fn fill_with_huge_pages(&mut self, huge: &Range<usize>) -> Option<()> {
        // SAFETY: the pages are in the growing chunk, and past the top, so they are nobody's and read as zero.
        unsafe {
            self.map_up_to(self.arena.growing, huge.end)?;
            self.arena.unlocked(|| memory::fill_with_huge_pages(huge.clone()));
            self.arena.state_mut(huge.start).note_huge_pages(huge.clone());
        }
        Some(())
    }

    /// Maps a chunk that holds `shape`, and gives its start. It may grow to at least four times the arena's length,
    /// unless address space is short. Its metadata, which is mapped at once, is a twentieth of that.
    fn add_chunk(&mut self, shape: Shape) -> Option<usize> {
        let holds = |len: &usize| *len >= 2 * STEP && longest_in_chunk(*len, shape.align) >= shape.len;
        let lengths = (0..=CHUNK.ilog2()).rev().map(|bits| 1 << bits).take_while(holds);
        let wanted = (self.arena.extent + shape.len).min(self.budget.limit()).saturating_mul(4);
        let longest = lengths.clone().take_while(|&len| len >= wanted).last().unwrap_or(CHUNK);
        let needed =
            |len: usize| (len - longest_in_chunk(len, shape.align) + shape.len).next_multiple_of(STEP);
        let mut lengths = lengths.skip_while(|&len| len > longest);
        let map = |len: usize| ChunkState::map(len, needed(len), self.shard, self.chunk_map);
        let chunk = self.arena.unlocked(|| lengths.find_map(map))?;
        // SAFETY: the node is new.
        unsafe {
            self.arena.chunks.insert(ChunkState::node(chunk), (Listing::Plain as usize, chunk.start()))
        };
        Some(chunk.start())
    }

    /// Lengthens a chunk that was left short so that it holds `shape`, and gives its start. The mapping that was in its
    /// way may have gone, and with 32 bits there are few places for new chunks.
    fn lengthen_older_chunk(&mut self, shape: Shape) -> Option<usize> {
        let mut from = 0;
        loop {
            let start = self.arena.chunk_from(from, Listing::Plain)?.chunk.start();
            if start != self.arena.growing && self.map_for(start, shape).is_some() {
                return Some(start);
            }
            from = start + 1;
        }
    }
}

impl Arena {
    /// Whether nothing but free memory lies between `block` and the top, and no free block has `len` bytes.
    pub(super) fn is_best_grown_at_top(&self, block: Block, len: usize) -> bool {
        self.growing().is_some_and(|state| Self::tail(state) == block.span().end)
            && len < CHUNK
            && self.index.find(len, GRAIN, PROBES).is_none()
    }

    /// Moves the top to the end of the `huge` pages. They are resident, and so count as dirty.
    fn advance_by_huge_pages(&mut self, huge: Range<usize>, budget: &Budget) -> Option<()> {
        self.advance(huge.end, budget)?;
        // SAFETY: the growing chunk is this arena's. The pages that are made dirty are inner ones of the free block at
        // its top, and were past the top before, so they are clean.
        let state = unsafe { self.state_mut(huge.start) };
        let pages = overlap(inner_pages(Self::tail(state)..huge.end), huge);
        state.make_dirty(pages.clone(), false);
        budget.change_dirty(0, pages.len());
        budget.controller.count_fault(pages.len());
        self.clean -= pages.len();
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
}
