//! An arena's chunks, listed by what a purge would find in them, so that it need not search them all.

use super::heap::Arena;
use crate::hosted::chunks::chunk::Chunk;
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::budget::{Budget, Listing};

impl Arena {
    /// # Safety
    /// `address` is in a chunk of this arena.
    #[inline(always)]
    pub(super) unsafe fn listing(&self, address: usize) -> Listing {
        // SAFETY: the chunk's node is in the tree, which is borrowed.
        let (listing, _) = unsafe { ChunkState::node(Chunk::around(address)).as_ref() }.key();
        Listing::ALL[listing.min(Listing::Empty as usize)]
    }

    /// # Safety
    /// `address` is in a chunk of this arena.
    #[inline(always)]
    pub(super) unsafe fn list_chunk(&mut self, address: usize, listing: Listing, budget: &Budget) {
        // SAFETY: the chunk's node is in the tree, which is borrowed exclusively.
        unsafe {
            let (chunk, before) = (Chunk::around(address), self.listing(address));
            if before != listing {
                self.chunks.rekey(ChunkState::node(chunk), (listing as usize, chunk.start()));
                budget.change_listing(before, listing);
            }
        }
    }

    /// The first chunk that starts at `address` or above, and has at least the listing `least`.
    pub(crate) fn chunk_from(&self, address: usize, least: Listing) -> Option<&ChunkState> {
        let first = |listing: usize| {
            self.chunks.iter_from((listing, address)).next().filter(|it| it.key().0 == listing)
        };
        let firsts = (least as usize..Listing::ALL.len()).filter_map(first);
        firsts.min_by_key(|node| node.key().1).map(|node| &node.value)
    }
}
