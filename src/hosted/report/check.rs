//! Verifying an allocator's metadata. A link is followed only after it is shown to lead to a free block or a slab.

use super::check_chunk::{ArenaSums, Sums, examine_chunk};
use super::check_large::examine_large;
use super::spans::{ensure, slab_at};
use crate::hosted::arena::block::{Block, Field, GRAIN, LINKS};
use crate::hosted::arena::hardened::has_header_room;
use crate::hosted::arena::heap::{Arena, Tally};
use crate::hosted::arena::index::{LISTS, list_of};
use crate::hosted::cache::Cache;
use crate::hosted::chunks::chunk::{CHUNK, LINE};
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::size_class::Class;
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::small::bins::Ring;
use crate::hosted::small::slab::{Cut, Slab};
use crate::support::corruption::{Corruption, Fault, Finding};
use crate::support::stats::Stats;
use core::sync::atomic::Ordering::Relaxed;

pub(super) fn corruption((fault, address): Finding) -> Corruption {
    Corruption { fault, offset: address % CHUNK, address }
}

impl AllLocks {
    /// `cache` is this thread's. Other threads' caches keep changing, and are not checked.
    pub(crate) fn check(&self, cache: Option<&Cache>) -> Result<(), Corruption> {
        self.examine(cache).map_err(corruption)
    }

    fn examine(&self, cache: Option<&Cache>) -> Result<(), Finding> {
        let (budget, mut found) = (&self.instance.backend.budget, Sums::default());
        self.examine_heads()?;
        self.arenas()
            .enumerate()
            .try_for_each(|(shard, arena)| self.examine_arena(shard, arena, &mut found))?;
        for extent in self.extents() {
            (found.used, found.dirty) = (found.used + extent.used, found.dirty + extent.len - extent.used);
        }
        let mut counted =
            Sums { used: budget.used(), dirty: budget.dirty(), refused: budget.refused(), ..Sums::default() };
        for (shard, class, bin, ring) in self.bins() {
            let free = self.examine_ring(ring, (shard, class), found.slabs)?;
            ensure(free == bin.free.load(Relaxed), Fault::Totals, 0)?;
            (counted.slabs, counted.free_in_slabs) =
                (counted.slabs + ring.slabs, counted.free_in_slabs + free);
        }
        ensure(counted == found, Fault::Totals, 0)?;
        let mut verdict = Ok(());
        if let Some(cache) = cache {
            cache.each_block(&mut |class, address| {
                verdict = verdict.and(ensure(self.is_taken(address, class), Fault::List, address))
            });
        }
        verdict
    }

    /// If the links between chunks or mappings are damaged, no report can walk them. Then this gives statistics that
    /// have no figures, and report the damage.
    pub(crate) fn stats_if_lost(&self) -> Option<Stats> {
        self.examine_heads()
            .err()
            .map(|finding| Stats { damage: Some(corruption(finding)), ..Stats::default() })
    }

    fn examine_heads(&self) -> Result<(), Finding> {
        self.arenas().enumerate().try_for_each(|(shard, arena)| self.examine_heads_of(shard, arena))?;
        self.large().try_for_each(examine_large)
    }

    /// Verifies the arena's tree of chunks, whose nodes lie at the chunks' heads.
    fn examine_heads_of(&self, shard: usize, arena: &Arena) -> Result<(), Finding> {
        let is_own = |start: usize| {
            start.is_multiple_of(CHUNK) && self.chunk_around(start).is_some_and(|it| it.1 == shard)
        };
        let mut damaged = None;
        let is_sound = arena.chunks.is_sound(|node| {
            let start = node.addr().get().wrapping_sub(LINE);
            damaged = damaged.or(Some(start).filter(|&start| !is_own(start)));
            damaged.is_none()
        });
        ensure(is_sound, if damaged.is_some() { Fault::Region } else { Fault::Tree }, damaged.unwrap_or(0))?;
        ensure(arena.growing == 0 || is_own(arena.growing), Fault::Region, 0)
    }

    fn examine_arena(&self, shard: usize, arena: &Arena, sums: &mut Sums) -> Result<(), Finding> {
        let mut found = ArenaSums::default();
        arena.chunks.iter().try_for_each(|node| examine_chunk(&node.value, &mut found, sums))?;
        let mut listed = 0;
        for list in 0..LISTS {
            let head = arena.index.heads[list];
            ensure((head != 0) == (arena.index.first_filled(list) == Some(list)), Fault::Index, 0)?;
            for block in self.free_list(head, (shard, list)) {
                ensure(listed < found.listed, Fault::List, block?.address())?;
                listed += 1;
            }
        }
        ensure(listed == found.listed, Fault::Index, 0)?;
        let free = Tally { blocks: arena.index.blocks, bytes: arena.index.bytes };
        ensure(
            found == ArenaSums { used: arena.used, free, listed, clean: arena.clean, extent: arena.extent },
            Fault::Totals,
            0,
        )
    }

    /// The blocks of the free list that starts at `head`, up to the first damage. It ends, because each block must link
    /// back to the one before it.
    pub(super) fn free_list(
        &self,
        head: usize,
        (shard, list): (usize, usize),
    ) -> impl Iterator<Item = Result<Block, Finding>> {
        let follow = move |previous: usize, next: usize| {
            let has_room = |(state, own): (&ChunkState, usize)| {
                own == shard
                    && has_header_room(state, next)
                    && next + LINKS < state.top
                    && state.is(next + LINKS - 1, |word| word.taken)
            };
            ensure(self.chunk_around(next).is_some_and(has_room), Fault::List, previous)?;
            // SAFETY: the header and the links lie in pages that are taken.
            let block = unsafe { Block::at(next) };
            let is_in_its_list = block.header().is_free()
                && block.header().len() > GRAIN
                && list_of(block.header().len()) == list;
            ensure(is_in_its_list && block.get(Field::Previous) == previous, Fault::List, next)
                .map(|()| block)
        };
        let (mut previous, mut next) = (0, head);
        core::iter::from_fn(move || {
            let found = (next != 0).then(|| follow(previous, next))?;
            (previous, next) = (next, found.map_or(0, |block| block.get(Field::Next)));
            Some(found)
        })
    }

    /// Tells how many free blocks the ring has. `most` bounds the steps along it.
    fn examine_ring(
        &self,
        ring: &Ring,
        (shard, class): (usize, Class),
        most: usize,
    ) -> Result<usize, Finding> {
        let is_real = |slab: Slab| {
            let state = self
                .chunk_around(slab.address())
                .map(|it| it.0)
                .filter(|state| state.has_record_at(slab.address()));
            state.filter(|state| state.room.contains(&slab.start())).is_some_and(|state| {
                let tag = state.chunk.tag(slab.start());
                (tag.label().class(), tag.shard(), tag.record(state.chunk))
                    == (Some(class), shard, slab.address())
            })
        };
        let (mut next, mut free, mut steps) = (ring.head, 0, 0);
        while let Some(slab) = next {
            let is_linked =
                steps < most && is_real(slab) && is_real(slab.next()) && slab.next().previous() == slab;
            ensure(
                is_linked && (1..Cut::of(class).blocks()).contains(&slab.free_count()),
                Fault::List,
                slab.address(),
            )?;
            (free, steps) = (free + slab.free_count(), steps + 1);
            next = Some(slab.next()).filter(|&next| Some(next) != ring.head);
        }
        Ok(free)
    }

    /// Whether a block that suits `class` is at `address`, and has not gone back. The chunks have been verified.
    fn is_taken(&self, address: usize, class: Class) -> bool {
        let Some((state, _)) = self.chunk_around(address) else { return false };
        let is_in_slab = |(own, slab): (Class, Slab)| {
            own == class
                && Cut::of(own).block_at(address).is_some_and(|block| !slab.is_free(Cut::of(own), block))
        };
        let is_fitted = || {
            // SAFETY: there is room for a header.
            let block = has_header_room(state, address).then(|| unsafe { Block::at(address) });
            block.is_some_and(|block| {
                block.header().is_used() && (!class.is_small() || block.capacity() >= class.size())
            })
        };
        slab_at(state, address).ok().flatten().is_some_and(is_in_slab)
            || (state.chunk.tag(address).label().class().is_none() && is_fitted())
    }
}
