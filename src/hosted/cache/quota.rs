//! How many bytes a thread's cache may hold.

use crate::hosted::common::budget::Budget;
use crate::os::fence;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The bytes of small blocks in all caches together, and the bounds on one cache's share.
const ALL_SMALL: usize = 32 << 20;
const SMALL: [usize; 2] = [128 << 10, 2 << 20];
/// The bounds on one cache's medium blocks. Between them, all caches share a sixteenth of the memory in use.
const MEDIUM: [usize; 2] = [128 << 10, 32 << 20];
/// A thread whose misses are costly counts instead on half of what is used beyond a small heap...
const SMALL_HEAP: usize = 512 << 10;
/// ...or in a large one on this and an eighth.
const HURRIED: usize = 48 << 20;
/// The most of either kind where a sleeping thread's cache cannot be taken.
const OUT_OF_REACH: usize = 32 << 10;

/// The bytes that the capacities of each cache of one allocator may add up to. All zeros is nothing. The fields are
/// relaxed: they are hints.
pub(crate) struct Quota {
    small: AtomicUsize,
    /// The most of medium blocks, and the logarithm of the number of threads.
    medium: AtomicUsize,
    shift: AtomicUsize,
}

impl Quota {
    #[inline(never)]
    pub(crate) fn share_among(&self, threads: usize, budget: &Budget) {
        let threads = threads.max(1);
        let most =
            (budget.limit() / 64 / threads).min(if fence::has_heavy() { usize::MAX } else { OUT_OF_REACH });
        self.small.store((ALL_SMALL / threads).clamp(SMALL[0], SMALL[1]).min(most), Relaxed);
        self.medium.store(MEDIUM[1].min(most), Relaxed);
        self.shift.store(threads.ilog2() as usize, Relaxed);
    }

    #[inline]
    pub(super) fn small(&self) -> usize {
        self.small.load(Relaxed)
    }

    #[inline]
    pub(super) fn medium(&self, budget: &Budget, are_misses_costly: bool) -> usize {
        let all = if are_misses_costly {
            (budget.used().saturating_sub(SMALL_HEAP) / 2).min(HURRIED + budget.used() / 8)
        } else {
            budget.used() / 16
        };
        (all >> self.shift.load(Relaxed)).max(MEDIUM[0]).min(self.medium.load(Relaxed))
    }
}
