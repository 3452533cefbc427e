//! The parts of an allocator that every report goes through.

use crate::hosted::arena::block::Block;
use crate::hosted::arena::heap::TO_PURGE;
use crate::hosted::chunks::chunk::Chunk;
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::size_class::Class;
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::large::extent::Extent;
use crate::hosted::small::bins::{Bin, Ring};
use crate::hosted::small::split::Survivor;
use core::ops::Range;

#[derive(Clone, Copy)]
pub(super) enum Part<'locks> {
    Chunk(&'locks ChunkState),
    Mapping(Extent),
}

impl Part<'_> {
    pub(super) fn bytes(self) -> Range<usize> {
        match self {
            Part::Chunk(state) => state.bytes(),
            Part::Mapping(extent) => extent.bytes(),
        }
    }
}

impl AllLocks {
    /// The first chunk or mapping that starts at `address` or above. Kept mappings are few.
    pub(super) fn part_from(&self, address: usize) -> Option<Part<'_>> {
        let mut first = None::<Part>;
        let mut offer = |part| {
            let start = |part: Part| part.bytes().start;
            if start(part) >= address && first.is_none_or(|first| start(part) < start(first)) {
                first = Some(part);
            }
        };
        for (arena, listing) in self.arenas().flat_map(|arena| [(arena, 0), (arena, TO_PURGE)]) {
            arena
                .chunks
                .iter_from((listing, address))
                .take(1)
                .for_each(|node| offer(Part::Chunk(&node.value)));
        }
        // A block's key may lie a little above its mapping's start.
        let live = self.large().live.iter_from((address, 0)).take(2);
        live.chain(self.large().kept.iter()).for_each(|node| offer(Part::Mapping(node.value)));
        first
    }

    pub(super) fn chunk_states(&self) -> impl Iterator<Item = &ChunkState> {
        self.arenas().flat_map(|arena| arena.chunks.iter().map(|node| &node.value))
    }

    /// Each mapping of a large block, live or kept.
    pub(super) fn extents(&self) -> impl Iterator<Item = Extent> {
        self.large().live.iter().chain(self.large().kept.iter()).map(|node| node.value)
    }

    /// The bytes of each chunk and each mapping.
    pub(super) fn regions(&self) -> impl Iterator<Item = Range<usize>> {
        self.chunk_states().map(ChunkState::bytes).chain(self.extents().map(Extent::bytes))
    }

    /// Each bin, with its shard, its class and its ring.
    pub(super) fn bins(&self) -> impl Iterator<Item = (usize, Class, &Bin, &Ring)> {
        let backend = &self.instance.backend;
        backend.arenas.in_use().flat_map(move |shard| {
            let bins = Class::all_small().map(move |class| (class, backend.bins.bin(shard, class)));
            // SAFETY: the lock is held while `self` lives.
            bins.map(move |(class, bin)| (shard, class, bin, unsafe { bin.ring.held() }))
        })
    }

    /// Calls `visit` with each block in a cache. Their threads go on using them, so a block may come twice or be in use
    /// again. But none can have gone back to its slab or its arena.
    pub(super) fn each_cached(&self, visit: &mut dyn FnMut(usize)) {
        self.caches().in_use().for_each(|cache| cache.each_block(&mut |_, block| visit(block)));
    }

    /// The same, with the bytes that each block holds.
    #[inline(never)]
    pub(super) fn each_cached_size(&self, visit: &mut dyn FnMut(usize, usize)) {
        self.each_cached(&mut |address| {
            // SAFETY: the block has not gone back, every lock is held, and one that is in no slab has a header.
            let size = unsafe {
                let (chunk, tag) = (Chunk::around(address), Chunk::around(address).tag(address));
                let class =
                    tag.label().class().or_else(|| Survivor::at(address, chunk, tag).map(|it| it.class));
                class.map_or_else(|| Block::at(address).capacity(), Class::size)
            };
            visit(address, size);
        });
    }
}
