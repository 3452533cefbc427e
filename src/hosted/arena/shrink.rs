//! How an arena shrinks: by purging its chunks, and unmapping those that have no block.

use super::block::{Block, GRAIN};
use super::heap::{Arena, Gauges};
use crate::hosted::chunks::chunk::{CHUNK, Chunk, page};
use crate::hosted::chunks::chunk_map::ChunkMap;
use crate::hosted::chunks::purge::next_part;
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::budget::{Budget, Listing, Purge};
use crate::hosted::common::controller::SLACK;
use crate::hosted::common::effort::{Effort, SHARE};
use crate::os::{Guard, Mutex, memory};
use core::ops::Range;

/// An arena in the hands of a thread that has a permit. During each of its system calls, others may cut and free blocks, and
/// purge too. The pages that it withholds meanwhile keep their chunk mapped.
pub(super) struct Purger<'a> {
    pub(super) arena: Guard<'a, Arena, Gauges>,
    /// The shard's lock for growth.
    pub(super) growth: &'a Mutex<()>,
    pub(super) chunk_map: &'a ChunkMap,
    pub(super) budget: &'a Budget,
}

impl Purger<'_> {
    /// Purges the first chunk from the address `from` on that may have pages of a kind, for as long as the `effort`
    /// lasts. Tells how many bytes, and the address to go on from. It unmaps the chunk if that has no block, and no dirty
    /// page but those that the system keeps for as long as they are mapped.
    #[inline(never)]
    pub(super) fn purge_next(
        &mut self,
        from: usize,
        which: Purge,
        effort: &mut Effort,
    ) -> Option<(usize, usize)> {
        let least = match which {
            Purge::EmptyChunks => Listing::Empty,
            Purge::Long => Listing::Long,
            Purge::Stale | Purge::Dirty | Purge::All => Listing::Plain,
        };
        let (start, budget) =
            (self.arena.chunk_from(from / CHUNK * CHUNK, least)?.chunk.start(), self.budget);
        let next = start.saturating_add(CHUNK);
        self.arena.ledger.settle(budget);
        // SAFETY: the chunk is this arena's, and is unmapped only if it has no block.
        unsafe {
            let is_empty =
                |arena: &Arena| Arena::tail(arena.state(start)) == arena.state(start).room.start + GRAIN;
            let dirty = |arena: &Arena| arena.state(start).count(|word| word.dirty & !word.refused);
            if which == Purge::EmptyChunks {
                if !is_empty(&self.arena) || dirty(&self.arena) > SLACK + SHARE {
                    self.arena.list_chunk(start, Listing::Long, budget);
                    return Some((0, next));
                }
                effort.count_call(dirty(&self.arena));
                return Some((self.unmap(start).unwrap_or(0), next));
            }
            // In an empty chunk even a short run is worth a call, for it keeps the whole chunk mapped.
            let which = if which == Purge::Long && is_empty(&self.arena) { Purge::Dirty } else { which };
            let (purged, rest) = self.purge_pages(start.max(from), which, effort);
            // Pages behind the purge may have been freed during its system calls.
            if which != Purge::Stale
                && rest.is_none()
                && self.arena.state(start).next_due(Purge::Long, start).is_none()
            {
                self.arena.list_chunk(start, Listing::Plain, budget);
            }
            // A chunk is stale only if it has had no block since the last such purge. A heap of a few pages is empty whenever
            // its thread has just flushed its cache.
            if which == Purge::Stale && rest.is_none() && self.arena.listing(start) == Listing::Empty {
                self.arena.list_chunk(start, Listing::Long, budget);
            } else if is_empty(&self.arena) && dirty(&self.arena) == 0 {
                effort.count_call(0);
                return Some((purged + self.unmap(start).unwrap_or(0), next));
            }
            Some((purged, rest.unwrap_or(next)))
        }
    }

    /// Purges a chunk's dirty pages of a kind from the address `from` on, for as long as the `effort` lasts. Tells how
    /// many bytes, and where to go on unless it has come to the end.
    ///
    /// # Safety
    /// `from` is in a chunk of this arena.
    unsafe fn purge_pages(
        &mut self,
        from: usize,
        which: Purge,
        effort: &mut Effort,
    ) -> (usize, Option<usize>) {
        // SAFETY: the caller guarantees that the chunk is this arena's, and each run is of its pages.
        unsafe {
            let (chunk, mut purged) = (from, 0);
            let (first, top) = (self.arena.state(chunk).room.start, self.arena.state(chunk).top);
            let mut from = from.max(first);
            if which == Purge::Stale && from == first {
                // Refused pages may have been unlocked since. One call finds out.
                let refused = self
                    .arena
                    .state(chunk)
                    .pages()
                    .first_run(from..top, &|word| word.refused & !word.withheld);
                purged += refused.and_then(|run| self.discard(run, effort)).unwrap_or(0);
            }
            // Other threads may go on freeing pages, so only so many are gone back for.
            let mut returns_left = CHUNK / SHARE;
            while let Some(run) = self.arena.state(chunk).next_due(which, from) {
                if effort.is_spent() {
                    return (purged, Some(run.start));
                }
                let part = next_part(run.clone(), effort.left());
                let (bytes, end) = self.discard_around_refusals(part.clone(), effort);
                // A refused page is still due in a purge of all, and must not be found again.
                let has_passed_some = part.start > run.start && bytes == part.len() && returns_left > 0;
                returns_left -= usize::from(has_passed_some);
                (purged, from) = (purged + bytes, if has_passed_some { run.start } else { end });
            }
            if which == Purge::Stale {
                self.arena.state_mut(chunk).age();
            }
            (purged, None)
        }
    }

    /// Gives back `run`, and tells how many bytes that was. It is withheld from other calls while the lock is open.
    ///
    /// # Safety
    /// `run` is of dirty pages in a chunk of this arena.
    unsafe fn discard(&mut self, run: Range<usize>, effort: &mut Effort) -> Option<usize> {
        // SAFETY: the caller guarantees that the pages are dirty ones of this arena. Nobody cuts withheld pages, nor
        // unmaps their chunk.
        unsafe {
            let discard = self.arena.state_mut(run.start).plan_discard(run.clone());
            self.arena.withheld += 1;
            let is_gone = self.arena.unlocked(|| discard.perform(effort));
            self.arena.withheld -= 1;
            self.arena.state_mut(run.start).stop_withholding(run.clone());
            is_gone.then_some(())?;
            self.arena.ledger.settle(self.budget);
            self.arena.state_mut(run.start).note_discarded(run.clone(), self.budget);
        }
        self.arena.clean += run.len();
        debug_assert!(self.arena.adds_up());
        Some(run.len())
    }

    /// As [`discard`](Self::discard), but it halves a run that is refused until it has found the pages at fault. It
    /// also tells how far it has come.
    ///
    /// # Safety
    /// As for `discard`.
    unsafe fn discard_around_refusals(&mut self, run: Range<usize>, effort: &mut Effort) -> (usize, usize) {
        // SAFETY: the caller guarantees that the pages are dirty. A refused run was withheld, and so still is. Its second
        // half may be taken while the first is tried, and is looked at again.
        unsafe {
            if let Some(bytes) = self.discard(run.clone(), effort) {
                return (bytes, run.end);
            }
            let middle = run.start + run.len() / page() / 2 * page();
            if middle == run.start {
                self.arena.state_mut(run.start).note_refused(run.clone(), self.budget);
                return (0, run.end);
            }
            let (first, end) = self.discard_around_refusals(run.start..middle, effort);
            let rest = self.arena.state(middle).dirty_front(middle..run.end);
            if effort.is_spent() || rest.is_empty() {
                return (first, end);
            }
            let (second, end) = self.discard_around_refusals(rest, effort);
            (first + second, end)
        }
    }

    /// Unmaps a chunk, unless it is being purged, the arena is growing or the system refuses,
    /// and tells how many held bytes went with it.
    ///
    /// # Safety
    /// The chunk at `start` is this arena's, and has no used block.
    unsafe fn unmap(&mut self, start: usize) -> Option<usize> {
        let Purger { arena, growth, chunk_map, budget } = self;
        // SAFETY: the caller guarantees that the chunk has at most one block, which is free. No growth is under way, and
        // the chunk leaves the arena before the lock is opened. It comes back if it cannot go.
        unsafe {
            (arena.state(start).count(|word| word.withheld) == 0).then_some(())?;
            drop(growth.try_lock()?);
            arena.list_chunk(start, Listing::Plain, budget);
            let (state, chunk) = (arena.state(start), Chunk::around(start));
            let (extent, clean) = (state.room.start..state.top, state.count(|word| word.clean()));
            let span = (!extent.is_empty()).then(|| arena.index.remove(Block::at(extent.start + GRAIN)));
            debug_assert!(span.as_ref().is_none_or(|span| span.end == extent.end));
            arena.chunks.remove(ChunkState::node(chunk));
            (arena.extent, arena.clean) = (arena.extent - extent.len(), arena.clean - clean);
            let was_growing = arena.growing == start;
            arena.growing = if was_growing { 0 } else { arena.growing };
            arena.ledger.settle(budget);
            let bytes = arena.unlocked(|| ChunkState::unmap(chunk, chunk_map, budget));
            if bytes.is_none() {
                arena.chunks.insert(ChunkState::node(chunk), (Listing::Plain as usize, start));
                span.into_iter().for_each(|span| arena.index.insert(span));
                (arena.extent, arena.clean) = (arena.extent + extent.len(), arena.clean + clean);
                if was_growing && arena.growing == 0 && growth.try_lock().is_some() {
                    arena.growing = start;
                }
            }
            bytes
        }
    }
}

impl Arena {
    /// Leaves the chunks to their live blocks: each keeps its tags, and its pages up to the last such block.
    ///
    /// # Safety
    /// Nobody else uses the arena, now or later.
    pub(super) unsafe fn dismantle(&mut self) {
        while let Some(node) = self.chunks.last() {
            // SAFETY: the caller guarantees that no block is cut any more. Only free pages go, after they were last read.
            unsafe {
                self.chunks.remove(node);
                let state = &node.as_ref().value;
                let unused = Self::tail(state).next_multiple_of(page())..state.room.end;
                if !unused.is_empty() {
                    memory::truncate(unused);
                }
            }
        }
    }
}
