//! How an arena grows: by moving the frontier of its newest chunk, or else by mapping a longer one.
//!
//! What lies past the frontier is in no list, so memory that has been used once is always preferred to it.

use super::block::{Block, GRAIN, Header, LINKS, inner_pages};
use super::hardened;
use super::heap::{Arena, Shape, TO_PURGE};
use crate::hosted::chunks::chunk::{CHUNK, PAGE, SLAB};
use crate::hosted::chunks::chunk_map::ChunkMap;
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::budget::Budget;
use crate::hosted::common::hardened::POISONS_FREE_MEMORY;
use crate::os::memory::{self, HUGE_PAGE};

const MIN_CHUNK: usize = 128 << 10;
/// Between these bounds, the frontier moves by a sixty-fourth of the arena.
const STEP: [usize; 2] = [64 << 10, 256 << 10];
/// The longest span whose headers leave few pages untouched.
const MAX_DENSE: usize = 2 * PAGE;
/// A huge page is asked for only in an arena of this size, because most of it may never be used.
const HUGE_FROM: usize = 8 << 20;

/// The longest span that a chunk of `len` bytes is sure to hold at `align`.
pub(crate) fn longest_in_chunk(len: usize, align: usize) -> usize {
    len.saturating_sub((ChunkState::front(len) + GRAIN).next_multiple_of(align))
}

impl Arena {
    /// Makes the free block at the frontier hold `shape`, if the limit and the system allow.
    #[cold]
    pub(super) fn grow(
        &mut self,
        shape: Shape,
        shard: usize,
        chunk_map: &ChunkMap,
        budget: &Budget,
    ) -> Option<()> {
        let end_in = |state: &ChunkState| {
            let end = Self::tail(state).checked_next_multiple_of(shape.align)?.checked_add(shape.len)?;
            (end <= state.room.end).then_some(end)
        };
        if self.growing().and_then(end_in).is_none() {
            (shape.len + PAGE <= budget.room()).then_some(())?;
            self.add_chunk(shape, shard, chunk_map, budget)?;
        }
        self.reach(
            self.growing().and_then(end_in)?,
            if shape.align == SLAB && shape.len == SLAB { 0 } else { shape.len },
            budget,
        )
    }

    /// Moves the frontier so that `block` can grow to `len` bytes, if nothing but free memory lies between them.
    pub(super) fn grow_behind(&mut self, block: Block, len: usize, budget: &Budget) -> Option<()> {
        let (state, end) = (self.growing()?, block.address().checked_add(len)?);
        (Self::tail(state) == block.span().end && end <= state.room.end).then_some(())?;
        self.reach(end, len, budget)
    }

    /// Moves the frontier of the growing chunk to `end`, which is in its room, or a step further. It is
    /// for a block of `len` bytes, or zero for a slab.
    fn reach(&mut self, end: usize, len: usize, budget: &Budget) -> Option<()> {
        let (state, end) = (self.growing()?, end.next_multiple_of(PAGE));
        let (frontier, boundary) = (state.frontier, state.frontier.next_multiple_of(HUGE_PAGE));
        let cost = |to: usize| to.saturating_sub(frontier.min(Self::tail(state).next_multiple_of(PAGE)));
        if end <= frontier || cost(end) > budget.room() {
            return (end <= frontier).then_some(());
        }
        let step = (self.extent / 64).clamp(STEP[0], STEP[1]).next_multiple_of(PAGE);
        // The block that a step is made for is a sample of all that will fill it.
        let sparse = if len > MAX_DENSE { 2 * len.max(step) } else { 0 };
        let enters_huge_page =
            (boundary + 1..boundary + HUGE_PAGE / 4).contains(&end) && boundary + HUGE_PAGE <= state.room.end;
        if enters_huge_page && self.wants_huge_page(budget) {
            self.dense = self.dense.saturating_sub(4 * sparse);
            return self.advance_by_huge_page(boundary, budget);
        }
        // A step stops short of a place for a huge page, which must be untouched when it is asked for.
        let ample =
            frontier.saturating_add(step).min(end.next_multiple_of(HUGE_PAGE)).clamp(end, state.room.end);
        // A long block gets none, for the end mark would touch a page of the next one, which may never be written.
        let to = if len <= step / 4 && cost(ample) <= budget.room() { ample } else { end };
        self.dense = (self.dense + (to - frontier)).saturating_sub(sparse).min(HUGE_PAGE);
        self.advance(to, budget)
    }

    /// If small blocks filled the last huge page's worth, they will probably fill the next. One fault then serves for
    /// 512.
    fn wants_huge_page(&self, budget: &Budget) -> bool {
        let is_welcome = !POISONS_FREE_MEMORY && budget.limit() == usize::MAX && self.held() >= HUGE_FROM;
        is_welcome && self.dense >= HUGE_PAGE / 2 && memory::has_huge_pages()
    }

    fn advance_by_huge_page(&mut self, start: usize, budget: &Budget) -> Option<()> {
        let (first, last) = (start + PAGE, start + HUGE_PAGE - PAGE);
        // SAFETY: the place is aligned, and in the growing chunk past its frontier. Afterwards the pages between the
        // first and the last are clean inner ones.
        unsafe {
            memory::touch_huge_page(start);
            self.advance(start + HUGE_PAGE, budget)?;
            let state = self.state_mut(start);
            let pages = if state.is(start, |word| word.taken) { first } else { start }..last;
            state.make_idle(pages.clone());
            budget.change_idle(0, pages.len());
            self.clean -= pages.len();
        }
        Some(())
    }

    /// Moves the frontier of the growing chunk to `to`, the start of a later page in its room.
    fn advance(&mut self, to: usize, budget: &Budget) -> Option<()> {
        let (tail, frontier) = self.growing().map(|state| (Self::tail(state), state.frontier))?;
        if tail + LINKS > frontier && to > frontier + PAGE {
            // The links need a page too.
            self.advance(frontier + PAGE, budget)?;
            return self.advance(to, budget);
        }
        // SAFETY: the addresses are in the growing chunk. The page of the new fields is taken before those are
        // written, and that of the old ones is vacated afterwards.
        unsafe {
            let (state, ledger) = self.books(self.growing);
            state.occupy(to - PAGE..to, ledger, budget)?;
            hardened::poison(to - PAGE..to);
            (self.extent, self.clean) = (self.extent + (to - frontier), self.clean + (to - frontier - PAGE));
            if tail < frontier {
                self.index.unfile(Block::at(tail));
                hardened::poison_joint(frontier);
            }
            self.index.file(tail..to);
            Block::at(to).set_header(Header::END.after_free(true));
            self.state_mut(self.growing).frontier = to;
            if inner_pages(tail..to).contains(&(frontier - PAGE)) {
                self.vacate(frontier - PAGE..frontier, budget);
            }
            self.list_chunk(self.growing, TO_PURGE);
        }
        Some(())
    }

    /// Maps a chunk that holds `shape`: twice as long as all the others together, and in a large arena as long as can be; or less if address space is short.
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
        if let Some(end) = self.growing().filter(|old| old.frontier < old.room.end).map(|old| old.room.end)
            && budget.room() >= shape.len + 4 * PAGE
        {
            self.advance(end, budget);
        }
        // SAFETY: the node is new.
        unsafe { self.chunks.insert(ChunkState::node(chunk), (TO_PURGE, chunk.start())) };
        self.growing = chunk.start();
        Some(())
    }
}
