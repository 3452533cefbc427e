//! How an arena shrinks: by purging its chunks, and unmapping those that have no block.

use super::block::{Block, GRAIN};
use super::heap::Arena;
use crate::hosted::chunks::chunk::{CHUNK, Chunk, page};
use crate::hosted::chunks::chunk_map::ChunkMap;
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::budget::{Budget, Listing, Purge};
use crate::hosted::common::controller::SLACK;
use crate::hosted::common::effort::{Effort, SHARE};
use crate::os::memory;

impl Arena {
    /// The first address from `address` on that is in a chunk which may have pages of that kind.
    pub(super) fn next_to_purge(&self, which: Purge, address: usize) -> Option<usize> {
        let least = match which {
            Purge::EmptyChunks => Listing::Empty,
            Purge::Long => Listing::Long,
            Purge::Stale | Purge::Dirty | Purge::All => Listing::Plain,
        };
        self.chunk_from(address / CHUNK * CHUNK, least).map(|state| state.chunk.start().max(address))
    }

    /// As [`ChunkState::purge`], for the chunk of the address `from`. It gives the address to go on from, and unmaps the
    /// chunk if that has no block, and no dirty page but those that the system keeps for as long as they are mapped.
    ///
    /// # Safety
    /// The chunk is this arena's.
    #[inline(never)]
    pub(super) unsafe fn purge(
        &mut self,
        from: usize,
        which: Purge,
        effort: &mut Effort,
        (chunk_map, budget): (&ChunkMap, &Budget),
    ) -> (usize, usize) {
        self.ledger.settle(budget);
        let (start, next) = (from / CHUNK * CHUNK, (from / CHUNK * CHUNK).saturating_add(CHUNK));
        // SAFETY: the caller guarantees that the chunk is this arena's, and it is unmapped only if it has no block.
        unsafe {
            let is_empty = Self::tail(self.state(start)) == self.state(start).room.start + GRAIN;
            let dirty = |arena: &Self| arena.state(start).count(|word| word.dirty & !word.refused);
            if which == Purge::EmptyChunks && !(is_empty && dirty(self) <= SLACK + SHARE) {
                self.list_chunk(start, Listing::Long, budget);
                return (0, next);
            }
            // In an empty chunk even a short run is worth a call, for it keeps the whole chunk mapped.
            let which = if is_empty && which == Purge::Long { Purge::Dirty } else { which };
            if which == Purge::EmptyChunks {
                effort.count_call(dirty(self));
                return (self.unmap(start, chunk_map, budget).unwrap_or(0), next);
            }
            let (purged, rest) = self.state_mut(start).purge(which, from, effort, budget);
            self.clean += purged;
            debug_assert!(self.adds_up());
            if which != Purge::Stale && rest.is_none() {
                self.list_chunk(start, Listing::Plain, budget);
            }
            if is_empty && dirty(self) == 0 {
                effort.count_call(0);
                return (purged + self.unmap(start, chunk_map, budget).unwrap_or(0), next);
            }
            (purged, rest.unwrap_or(next))
        }
    }

    /// # Safety
    /// The chunk at `start` is this arena's, and has no used block.
    unsafe fn unmap(&mut self, start: usize, chunk_map: &ChunkMap, budget: &Budget) -> Option<usize> {
        // SAFETY: the caller guarantees that the chunk has at most one block, which is free. The chunk leaves the
        // lists before it goes, and comes back if it cannot.
        unsafe {
            self.list_chunk(start, Listing::Plain, budget);
            let (state, chunk) = (self.state(start), Chunk::around(start));
            let (extent, clean) = (state.room.start..state.top, state.count(|word| word.clean()));
            let span = (!extent.is_empty()).then(|| self.index.remove(Block::at(extent.start + GRAIN)));
            debug_assert!(span.as_ref().is_none_or(|span| span.end == extent.end));
            self.chunks.remove(ChunkState::node(chunk));
            let Some(bytes) = ChunkState::unmap(chunk, chunk_map, budget) else {
                self.chunks.insert(ChunkState::node(chunk), (Listing::Plain as usize, start));
                span.into_iter().for_each(|span| self.index.insert(span));
                return None;
            };
            (self.extent, self.clean) = (self.extent - extent.len(), self.clean - clean);
            if self.growing == start {
                self.growing = 0;
            }
            Some(bytes)
        }
    }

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
