//! The statistics of a `SnugAlloc`, for `stats()`, snapshots and `mallinfo`.

use super::cached::Cached;
use super::check::corruption;
use super::spans::ensure;
use crate::hosted::arena::block::{Block, HEADER, Header};
use crate::hosted::arena::hardened::has_header_room;
use crate::hosted::arena::heap::{Arena, Tally};
use crate::hosted::arena::index::PROBES;
use crate::hosted::arena::shape::Shape;
use crate::hosted::backend::router::{MANY_MAPPINGS, MAX_FITTED};
use crate::hosted::chunks::chunk::{LINE, page};
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::size_class::{Class, MAX_CACHED, MAX_SMALL};
use crate::hosted::instance::Instance;
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::large::blocks::LargeBlocks;
use crate::hosted::large::extent::Extent;
use crate::hosted::small::slab::Cut;
use crate::os::memory;
use crate::support::corruption::{Fault, Finding};
use crate::support::hardened::CANARY_ROOM;
use crate::support::resident::Uncompared;
use crate::support::stats::Stats;
use core::sync::atomic::Ordering::Relaxed;

/// The figures of one instant. Not public API.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Usage {
    /// As `stats` gives them.
    pub stats: Stats,
    /// The bytes of pages that are in use.
    pub used_pages: usize,
    /// The bytes of pages that are dirty.
    pub idle_pages: usize,
    /// The live blocks that have mappings of their own.
    pub mapped_blocks: usize,
    /// Their bytes.
    pub mapped_bytes: usize,
}

/// The bytes from the last used block of a chunk to its end. The free block at the top is verified first.
fn room_at_end(state: &ChunkState) -> Result<usize, Finding> {
    if state.top > state.room.start {
        // SAFETY: the end mark is there, and a header is read only where it has room.
        unsafe {
            let end = Block::at(state.top);
            ensure(end.header().after_free(false) == Header::END, Fault::Bounds, state.top - HEADER)?;
            let ends_free_block = || {
                let start = state.top.wrapping_sub(end.footer_before());
                has_header_room(state, start)
                    && Block::at(start).header() == Header::free(end.footer_before())
            };
            ensure(
                !end.header().is_after_free() || ends_free_block(),
                Fault::Footer,
                state.top - 2 * HEADER,
            )?;
        }
    }
    Ok(state.room.end - Arena::tail(state))
}

impl Instance {
    /// It holds the locks for a piece of the work at a time.
    pub(crate) fn stats(&'static self) -> Stats {
        if let Some(stats) = AllLocks::new(self).stats_if_lost() {
            return stats;
        }
        let cached = Cached::of(self);
        let (stats, outside) = (AllLocks::new(self).stats_beside(&cached), &self.backend.budget.outside);
        let bytes = outside.bytes();
        Stats {
            total_bytes: stats.total_bytes + bytes,
            used_bytes: stats.used_bytes + bytes,
            used_blocks: stats.used_blocks + outside.blocks(),
            resident: Uncompared(Some(self.resident_beside(&cached))),
            ..stats
        }
    }
}

impl AllLocks {
    pub(crate) fn usage(&self) -> Usage {
        let budget = &self.instance.backend.budget;
        if let Some(stats) = self.stats_if_lost() {
            return Usage { stats, ..Usage::default() };
        }
        Usage {
            stats: self.stats_beside(&Cached::unlisted(self.instance)),
            used_pages: budget.used(),
            idle_pages: budget.dirty(),
            mapped_blocks: self.large().map(|large| large.live_count).sum(),
            mapped_bytes: self.extents().map(Extent::capacity).sum(),
        }
    }

    /// The longest span that the arena of `shard` is sure to find in the chunks that it has.
    fn longest_span(&self, shard: usize, arena: &Arena) -> Result<usize, Finding> {
        let mut longest = arena.growing().map_or(Ok(0), room_at_end)?;
        if let Some(list) = arena.index.last_filled() {
            for block in self.free_list(arena.index.heads[list], (shard, list)).take(PROBES / 2) {
                longest = longest.max(block?.header().len());
            }
        }
        Ok(longest)
    }

    /// The largest request that takes no new memory, given the `longest` free span and the largest free block
    /// of a slab.
    fn largest_request(&self, longest: usize, largest_in_slab: usize) -> usize {
        let room = self.instance.backend.budget.room();
        let kept = self.large().map(LargeBlocks::longest_kept).max().unwrap_or(0);
        let mapping = kept.min(room / memory::page_size() * memory::page_size());
        if mapping > MAX_FITTED && self.instance.backend.large.mappings() < MANY_MAPPINGS {
            return mapping;
        }
        // The block may be coloured and padded, and the fields of the free block after it may take a page.
        let fitted = longest
            .min(room.saturating_sub(page()) / page() * page())
            .saturating_sub(2 * LINE + Shape::most_colouring(longest))
            .min(MAX_FITTED);
        // One that has a class may be rounded up to it.
        let rounded = Class::all().map(Class::size).rfind(|&size| size <= fitted).unwrap_or(0);
        if fitted > MAX_CACHED { fitted } else { rounded.max(largest_in_slab.min(MAX_SMALL)) }
    }

    /// Most figures are running totals, which damage to a block does not spoil. What is read from blocks is verified.
    fn stats_beside(&self, cached: &Cached) -> Stats {
        let stats = self.sum(cached.tally);
        Stats { damage: cached.damage.map(corruption).or(stats.damage), ..stats }
    }

    /// Adds everything up. The `cached` blocks count as free.
    pub(super) fn sum(&self, cached: Tally) -> Stats {
        let (mut used, mut free, mut largest_in_slab) = (Tally::default(), cached, 0);
        for arena in self.arenas() {
            used.add(arena.used.blocks, arena.used.bytes);
            free.add(arena.index.blocks, arena.index.bytes - arena.index.blocks * HEADER);
        }
        for (_, class, bin, ring) in self.bins() {
            let blocks = ring.slabs * Cut::of(class).blocks();
            let unused = bin.free.load(Relaxed).min(blocks);
            used.add(blocks - unused, (blocks - unused) * class.size());
            free.add(unused, unused * class.size());
            largest_in_slab = largest_in_slab.max(unused.min(1) * class.size());
        }
        self.extents().filter(|extent| extent.used > 0).for_each(|extent| used.add(1, extent.capacity()));
        let unused_ends = self.chunk_states().map(|state| state.room.end - state.top);
        let unused_ends = unused_ends.chain(self.extents().map(|extent| extent.len - extent.used));
        unused_ends.filter(|&bytes| bytes > 0).for_each(|bytes| free.add(1, bytes));
        let total_bytes: usize = self.regions().map(|bytes| bytes.len()).sum();
        let used_bytes = used.bytes.saturating_sub(cached.bytes).min(total_bytes);
        let longest = self.arenas().enumerate().try_fold(0, |longest, (shard, arena)| {
            self.longest_span(shard, arena).map(|span| span.max(longest))
        });
        let longest_run = longest.unwrap_or(0);
        let free_bytes = free.bytes.min(total_bytes - used_bytes);
        Stats {
            total_bytes,
            used_bytes,
            free_bytes,
            overhead_bytes: total_bytes - used_bytes - free_bytes,
            used_blocks: used.blocks.saturating_sub(cached.blocks),
            free_blocks: free.blocks,
            peak_used_bytes: self.instance.backend.budget.peak(),
            largest_free_block: self
                .largest_request(longest_run, largest_in_slab)
                .saturating_sub(CANARY_ROOM),
            longest_run,
            damage: longest.err().map(corruption),
            ..Stats::default()
        }
    }
}
