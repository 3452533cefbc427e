//! The figures that can be read at any time, with no lock.

use crate::hosted::common::size_class::Class;
use crate::hosted::instance::Instance;
use core::sync::atomic::Ordering::Relaxed;

/// The figures of a `SnugAlloc` for a dashboard. Each word means here what it means in [`Stats`](crate::Stats),
/// [`Resident`](crate::Resident) and the C library.
///
/// ```text
/// held = used + cached + idle + the free space between live blocks + headers
/// ```
///
/// Other threads go on while they are read, so they need not be of quite one instant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Metrics {
    /// The bytes of the blocks that the program has, rounding included.
    pub used_bytes: usize,
    /// The bytes of freed blocks that wait in threads' caches. Each counts as the size of its class, which may be a little more
    /// or less than it has. [`used_bytes`](Self::used_bytes) is out by as much.
    pub cached_bytes: usize,
    /// The bytes of free pages that have not gone back to the system yet. Other allocators call them dirty.
    pub idle_bytes: usize,
    /// The bytes of all pages that may be resident: those with a block in them, and the idle ones. The limits bound this.
    pub held_bytes: usize,
    /// The most that the pages with a block in them have ever come to.
    pub peak_used_bytes: usize,
    /// The limit, if there is one.
    pub limit_bytes: Option<usize>,
    /// The soft limit, if there is one.
    pub soft_limit_bytes: Option<usize>,
    /// How often idle memory has gone back to the system.
    pub purges: u64,
    /// How many requests have failed, for the limit or because the system had no memory.
    pub refusals: u64,
    /// How often the pages with a block in them have passed the soft limit.
    pub soft_limit_crossings: u64,
}

fn if_set(limit: usize) -> Option<usize> {
    Some(limit).filter(|&limit| limit != usize::MAX)
}

impl Metrics {
    pub(in crate::hosted) fn of_unused(limit: usize) -> Self {
        Metrics { limit_bytes: if_set(limit), ..Metrics::default() }
    }
}

impl Instance {
    /// O(shards + threads).
    pub(crate) fn metrics(&self) -> Metrics {
        let (backend, budget) = (&self.backend, &self.backend.budget);
        let (mut given_out, mut free_in_slabs, mut dirty) = (0, 0, budget.dirty());
        for shard in backend.arenas.homes.in_use() {
            let gauges = backend.arenas.arena(shard).summary();
            given_out += gauges.given_out() + backend.large.shards.get(shard).blocks.summary().bytes();
            dirty = dirty.saturating_add_signed(-gauges.pending());
            let free_of = |class: Class| backend.bins.bin(shard, class).free.load(Relaxed) * class.size();
            free_in_slabs += Class::all_small().map(free_of).sum::<usize>();
        }
        let (given_out, held_bytes) = (given_out.saturating_sub(free_in_slabs), budget.held());
        let cached_bytes = self.chain.cached_bytes().min(given_out);
        Metrics {
            used_bytes: (given_out - cached_bytes + budget.outside.bytes()).min(held_bytes),
            cached_bytes,
            idle_bytes: dirty.min(held_bytes),
            held_bytes,
            peak_used_bytes: budget.peak(),
            limit_bytes: if_set(budget.limit()),
            soft_limit_bytes: if_set(budget.soft_limit.bytes()),
            purges: backend.counts.purges.load(Relaxed) as u64,
            refusals: backend.counts.refusals.load(Relaxed) as u64,
            soft_limit_crossings: budget.soft_limit.crossings() as u64,
        }
    }
}
