//! How an arena shrinks: by purging its chunks, and unmapping those that have no block.

use super::block::{Block, GRAIN};
use super::heap::{Arena, TO_PURGE};
use crate::hosted::chunks::chunk::{CHUNK, Chunk, page};
use crate::hosted::chunks::chunk_map::ChunkMap;
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::budget::{Budget, Purge};
use crate::hosted::common::effort::Effort;
use crate::os::memory;

impl Arena {
    /// The first address from `address` on that is in a chunk which may have something to give back.
    pub(super) fn next_to_purge(&self, address: usize) -> Option<usize> {
        let mut chunks = self.chunks.iter_from((TO_PURGE, address / CHUNK * CHUNK));
        chunks.find(|node| address < node.value.room.end).map(|node| node.key().1.max(address))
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
        let start = from / CHUNK * CHUNK;
        // SAFETY: the caller's promise.
        unsafe {
            let has_no_block = Self::tail(self.state(start)) == self.state(start).room.start + GRAIN;
            // There even a short run is worth a call, for it keeps the whole chunk mapped.
            let which = if has_no_block && which == Purge::Long { Purge::Unrefused } else { which };
            let (mut purged, rest) = self.state_mut(start).purge(which, from, effort, budget);
            self.clean += purged;
            debug_assert!(self.adds_up());
            effort.count_visits(8);
            let state = self.state(start);
            if has_no_block && state.count(|word| word.dirty & !word.refused) == 0 {
                effort.count_call(0);
                purged += self.unmap(start, chunk_map, budget).unwrap_or(0);
            } else if state.count(|word| word.dirty) == 0 {
                self.list_chunk(start, 0);
            }
            (purged, rest.unwrap_or(start.saturating_add(CHUNK)))
        }
    }

    /// # Safety
    /// The chunk at `start` is this arena's, and has no used block.
    unsafe fn unmap(&mut self, start: usize, chunk_map: &ChunkMap, budget: &Budget) -> Option<usize> {
        // SAFETY: the caller's promise. The chunk leaves the lists before it goes, and comes back if it cannot.
        unsafe {
            let (state, chunk) = (self.state(start), Chunk::around(start));
            let (extent, clean) = (state.room.start..state.top, state.count(|word| word.clean()));
            let span = (!extent.is_empty()).then(|| self.index.unfile(Block::at(extent.start + GRAIN)));
            debug_assert!(span.as_ref().is_none_or(|span| span.end == extent.end));
            self.chunks.remove(ChunkState::node(chunk));
            let Some(bytes) = ChunkState::unmap(chunk, chunk_map, budget) else {
                self.chunks.insert(ChunkState::node(chunk), (TO_PURGE, start));
                span.into_iter().for_each(|span| self.index.file(span));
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
            // SAFETY: the caller's promise. Only free pages go, after the last look at them.
            unsafe {
                self.chunks.remove(node);
                let state = &node.as_ref().value;
                let (whole, kept) = (state.bytes(), Self::tail(state).next_multiple_of(page()));
                if kept < whole.end {
                    memory::resize(whole.clone(), kept - whole.start, false);
                }
            }
        }
    }
}
