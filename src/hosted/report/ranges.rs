//! What each stretch of an allocator's memory is used for.

use crate::hosted::common::size_class::Class;
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::large::extent::Extent;
use crate::hosted::pages::chunk_state::ChunkState;
use crate::hosted::small::slab::{Slab, Slot};
use core::iter;
use core::ops::Range;

#[derive(Clone, Copy)]
pub(super) enum Use {
    Metadata,
    Free,
    Slab(Class, Slab),
    /// One block in a chunk, or a slab that is being made or taken apart.
    Run,
    /// One block in a mapping of its own.
    Mapping,
}

impl AllLocks {
    /// Each chunk in address order.
    pub(super) fn chunk_states(&self) -> impl Iterator<Item = &ChunkState> {
        // SAFETY: the page heap's lock is held, and the chunk map has its chunks.
        unsafe {
            self.instance.backend.pages.chunk_map.chunks_from(0).map(|chunk| self.chunks().state(chunk))
        }
    }

    /// Each mapping of a large block, live or kept.
    pub(super) fn extents(&self) -> impl Iterator<Item = Extent> {
        self.large().live.iter().chain(self.large().kept.iter()).map(|node| node.value)
    }

    /// The bytes of each chunk and each mapping.
    pub(super) fn regions(&self) -> impl Iterator<Item = Range<usize>> {
        let chunks = self.chunk_states().map(|state| state.chunk.bytes(0..state.pages.end));
        chunks.chain(self.extents().map(Extent::bytes))
    }

    /// The runs of one chunk, by their pages.
    pub(super) fn runs(&self, state: &ChunkState) -> impl Iterator<Item = (Range<usize>, Use)> {
        let chunk = state.chunk;
        state.placer.runs().map(move |(pages, is_free)| match chunk.tag(pages.start).class() {
            _ if is_free => (pages, Use::Free),
            // SAFETY: the tag says that the run is a slab, and every bin's lock is held.
            Some(class) => (pages.clone(), Use::Slab(class, unsafe { Slab::at(chunk, pages.start) })),
            None => (pages, Use::Run),
        })
    }

    /// Every byte of every region, by its use.
    pub(super) fn ranges(&self) -> impl Iterator<Item = (Range<usize>, Use)> {
        let in_chunks = self.chunk_states().flat_map(|state| {
            let pages = iter::once((0..state.pages.start, Use::Metadata)).chain(self.runs(state));
            pages.map(|(pages, used_for)| (state.chunk.bytes(pages), used_for))
        });
        let in_mappings = self.extents().flat_map(|extent| {
            let (bytes, border) = (extent.bytes(), extent.start + extent.used);
            [(bytes.start..border, Use::Mapping), (border..bytes.end, Use::Free)]
        });
        in_chunks.chain(in_mappings.filter(|(bytes, _)| !bytes.is_empty()))
    }

    /// Each stack of each cache. Their threads go on changing them.
    pub(super) fn stacks(&self) -> impl Iterator<Item = (Class, &[Slot])> {
        self.caches().in_use().flat_map(|cache| Class::all().map(|class| (class, cache.blocks(class))))
    }
}
