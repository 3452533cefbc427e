//! How many bytes a thread's cache may hold when it misses.
//!
//! Each cache may hold a little. Those that want more, the *sharers*, divide a part of the heap and an amount for each
//! processor among themselves. So threads that allocate little take nothing from them, and many threads on few processors
//! take no more than caches for each processor would.

use super::budget::Budget;
use crate::os::ProcessorSet;
use crate::support::sync::{AtomicBool, AtomicUsize};
use core::sync::atomic::Ordering::Relaxed;

/// What any cache may hold.
pub(crate) const OWN: usize = 32 << 10;
/// The sharers divide this for each processor that one of them can run on, and a part of the heap. Where threads keep
/// missing, all of that adds to the peak: more saves few misses, and less little memory.
const PER_PROCESSOR: usize = 448 << 10;
const HEAP_PARTS: usize = 24;

/// All zeros allows no capacity. The fields are relaxed: they are hints.
pub(crate) struct Quota {
    most: AtomicUsize,
    /// The caches that have held more than [`OWN`].
    sharers: AtomicUsize,
    /// Those that the threads may run on, as far as any has had a reason to ask.
    pub(crate) processors: ProcessorSet,
}

impl Quota {
    /// Under a limit all caches together get a thirty-second of it.
    #[inline(never)]
    pub(crate) fn update(&self, active_caches: usize, budget: &Budget) {
        self.most.store(budget.limit() / 32 / active_caches.max(1), Relaxed);
    }

    /// The most bytes that the capacities of any cache may add up to.
    #[inline]
    pub(crate) fn most(&self) -> usize {
        self.most.load(Relaxed)
    }

    /// The quota of a cache that holds `bytes`, and has lately had that many `misses` for that many `allocations`.
    /// `is_sharer` is its flag for being counted among the sharers.
    pub(crate) fn of(
        &self,
        bytes: usize,
        (misses, allocations): (u32, u32),
        is_sharer: &AtomicBool,
        budget: &Budget,
    ) -> usize {
        if bytes > OWN && !is_sharer.load(Relaxed) && !is_sharer.swap(true, Relaxed) {
            let sharers = self.sharers.fetch_add(1, Relaxed) + 1;
            if sharers > self.processors.count().max(1) {
                self.processors.add_this_threads();
            }
        }
        let (used, sharers) = (budget.used(), self.sharers.load(Relaxed).max(1));
        let shared = self.processors.count().clamp(1, sharers) * PER_PROCESSOR + used / HEAP_PARTS;
        // Memory is spent where it saves time. A thread that misses once in six allocations may hold a quarter of its part of
        // the heap, and so on up to three quarters.
        let (misses, allocations) = (u64::from(misses), u64::from(allocations).max(1));
        let earned = (used as u64).saturating_mul((6 * misses).min(3 * allocations)) / (4 * allocations);
        OWN + shared.min(earned as usize) / sharers
    }

    /// Stops counting a cache among the sharers, if its capacities add up to `bytes` within [`OWN`].
    pub(crate) fn release(&self, bytes: usize, is_sharer: &AtomicBool) {
        if bytes <= OWN && is_sharer.load(Relaxed) && is_sharer.swap(false, Relaxed) {
            self.sharers.fetch_sub(1, Relaxed);
        }
    }
}
