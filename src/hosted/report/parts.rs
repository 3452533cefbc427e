//! The parts of an allocator that every report goes through.

use super::spans::slab_at;
use crate::hosted::arena::block::{Block, HEADER};
use crate::hosted::arena::hardened::has_header_room;
use crate::hosted::chunks::chunk::Chunk;
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::budget::Listing;
use crate::hosted::common::size_class::Class;
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::large::extent::Extent;
use crate::hosted::small::bins::{Bin, Ring};
use crate::hosted::small::slab::{Cut, Slab};
use crate::hosted::small::split::Survivor;
use crate::support::corruption::{Fault, Finding};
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
        self.arenas()
            .filter_map(|arena| arena.chunk_from(address, Listing::Plain))
            .for_each(|state| offer(Part::Chunk(state)));
        // A block's key may lie a little above its mapping's start.
        let mappings =
            self.large().flat_map(|it| it.live.iter_from((address, 0)).take(2).chain(it.kept.iter()));
        mappings.for_each(|node| offer(Part::Mapping(node.value)));
        first
    }

    /// The state and the shard of the chunk that `address` lies in.
    pub(super) fn chunk_around(&self, address: usize) -> Option<(&ChunkState, usize)> {
        let (len, shard) = self.instance.backend.arenas.chunk_map.find(address)?;
        // SAFETY: the chunk map has the chunk, and its arena's lock is held.
        let (chunk, state) = unsafe {
            (Chunk::around(address), self.instance.backend.arenas.arena(shard).held().state(address))
        };
        state.is_of(chunk, len, shard).then_some((state, shard))
    }

    pub(super) fn chunk_states(&self) -> impl Iterator<Item = &ChunkState> {
        self.arenas().flat_map(|arena| arena.chunks.iter().map(|node| &node.value))
    }

    /// Each mapping of a large block, live or kept.
    pub(super) fn extents(&self) -> impl Iterator<Item = Extent> {
        self.large().flat_map(|it| it.live.iter().chain(it.kept.iter())).map(|node| node.value)
    }

    /// The bytes of each chunk and each mapping.
    pub(super) fn regions(&self) -> impl Iterator<Item = Range<usize>> {
        self.chunk_states().map(ChunkState::bytes).chain(self.extents().map(Extent::bytes))
    }

    /// Each bin, with its shard, its class and its ring.
    pub(super) fn bins(&self) -> impl Iterator<Item = (usize, Class, &Bin, &Ring)> {
        let backend = &self.instance.backend;
        backend.arenas.homes.in_use().flat_map(move |shard| {
            let bins = Class::all_small().map(move |class| (class, backend.bins.bin(shard, class)));
            // SAFETY: the lock is held while `self` lives.
            bins.map(move |(class, bin)| (shard, class, bin, unsafe { bin.ring.held() }))
        })
    }

    /// Calls `visit` with each block in a cache. Their threads go on using them, so a block may come twice or be in use
    /// again. But none can have gone back to its slab or its arena.
    pub(super) fn each_cached(&self, visit: &mut dyn FnMut(Class, usize)) {
        self.caches().in_use().for_each(|cache| cache.each_block(visit));
    }

    /// The whole slab at `address`, if there is one and its record is sound.
    #[inline(never)]
    pub(super) fn whole_slab(&self, address: usize) -> Option<(Slab, Cut)> {
        let (state, _) = self.chunk_around(address)?;
        let (class, slab) = slab_at(state, address).ok()??;
        state.chunk.tag(address).split_class().is_none().then(|| (slab, Cut::of(class)))
    }

    /// The bytes that a cached block holds.
    pub(super) fn cached_size(&self, class: Class, address: usize) -> Result<usize, Finding> {
        let (state, _) = self.chunk_around(address).ok_or((Fault::List, address))?;
        let tag = state.chunk.tag(address);
        let has_record = || state.has_record_at(tag.record(state.chunk));
        // SAFETY: the tag's record is one of the chunk's, and every lock is held, so both stay as they are.
        let survivor =
            || has_record().then(|| unsafe { Survivor::at(address, state.chunk, tag) })?.map(|it| it.class);
        if let Some(own) = tag.label().class().or_else(survivor) {
            return (own == class).then(|| class.size()).ok_or((Fault::Page, address));
        }
        // SAFETY: there is room for a header.
        let block = has_header_room(state, address).then(|| unsafe { Block::at(address) });
        let block = block.filter(|block| block.header().is_used() && block.span().end <= state.top);
        block.map(Block::capacity).ok_or((Fault::Header, address - HEADER))
    }
}
