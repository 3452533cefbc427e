//! The statistics of a `SnugAlloc`, for `stats()`, snapshots and `mallinfo`.

use super::ranges::Use;
use crate::hosted::backend::router::{MANY_MAPPINGS, MAX_RUN};
use crate::hosted::common::size_class::{COUNT, Class, MAX_SMALL, PAGE};
use crate::hosted::instance::all_locks::AllLocks;
use crate::os::memory;
use crate::support::hardened::CANARY_ROOM;
use crate::support::stats::Stats;

/// The figures of one instant. Not public API.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Usage {
    /// As `stats` gives them.
    pub stats: Stats,
    /// The bytes of pages that are in use.
    pub used_pages: usize,
    /// The bytes of pages that are idle.
    pub idle_pages: usize,
    /// The live blocks that have mappings of their own.
    pub mapped_blocks: usize,
    /// Their bytes.
    pub mapped_bytes: usize,
}

impl AllLocks {
    pub(crate) fn usage(&self) -> Usage {
        let (budget, large) = (&self.instance.backend.budget, self.large());
        Usage {
            stats: self.stats(),
            used_pages: budget.used(),
            idle_pages: budget.idle(),
            mapped_blocks: large.live_count,
            mapped_bytes: large.live.iter().map(|node| node.value.used).sum(),
        }
    }

    /// The largest request that takes no new memory, given the `longest` free run and the largest free block
    /// of a slab.
    fn largest_request(&self, longest: usize, largest_small: usize) -> usize {
        let budget = &self.instance.backend.budget;
        let allowed = budget.limit().saturating_sub(budget.used());
        let mapping = self.large().longest_kept().min(allowed / memory::page_size() * memory::page_size());
        let run = longest.min(allowed / PAGE * PAGE).min(MAX_RUN);
        if mapping > MAX_RUN && self.large().live_count < MANY_MAPPINGS {
            return mapping;
        }
        if run > MAX_SMALL {
            return run;
        }
        let new_slab = Class::all().rfind(|class| (class.pages() + class.page_align() - 1) * PAGE <= run);
        largest_small.max(new_slab.map_or(0, Class::size))
    }

    pub(crate) fn stats(&self) -> Stats {
        let mut cached = [0; COUNT];
        self.stacks().for_each(|(class, slots)| cached[class.index()] += slots.len());
        self.sum(cached)
    }

    /// Adds everything up. Of each class, that many `cached` blocks count as free.
    pub(super) fn sum(&self, mut cached: [usize; COUNT]) -> Stats {
        let total = self.regions().map(|bytes| bytes.len()).sum();
        let (mut stats, mut largest_small) = (Stats::of_empty(total, self.instance.backend.budget.peak()), 0);
        for (bytes, used_for) in self.ranges() {
            match used_for {
                Use::Metadata => {}
                Use::Free => stats.count(1, bytes.len(), true),
                Use::Run | Use::Mapping => stats.count(1, bytes.len(), false),
                Use::Slab(class, slab) => {
                    let free = slab.free_count().min(class.blocks());
                    // A cache that is being emptied may still show blocks that its slabs have back.
                    let in_caches = cached[class.index()].min(class.blocks() - free);
                    cached[class.index()] -= in_caches;
                    stats.count(free + in_caches, class.size(), true);
                    stats.count(class.blocks() - free - in_caches, class.size(), false);
                    largest_small = largest_small.max(free.min(1) * class.size());
                }
            }
        }
        let longest_run = self.chunk_states().map(|state| state.placer.longest() * PAGE).max().unwrap_or(0);
        let largest = self.largest_request(longest_run, largest_small);
        Stats { largest_free_block: largest.saturating_sub(CANARY_ROOM), longest_run, ..stats }
    }
}
