//! How many bytes a thread's cache may hold.
//!
//! Each cache may hold a little. Those that want more, the *sharers*, divide a part of the heap among themselves, so
//! threads that allocate little take nothing from them.

use super::budget::Budget;
use super::size_class::MAX_CACHED;
use crate::os::fence;
use crate::support::sync::{AtomicBool, AtomicUsize};
use core::sync::atomic::Ordering::Relaxed;

/// What any cache may hold: one block of the largest class.
const OWN: usize = MAX_CACHED;
/// The sharers divide at most this plus a tenth of the heap. Where threads keep missing, all of that adds to the peak:
/// a larger part saves few misses, and a smaller one little memory.
const SHARED: usize = 1 << 20;

/// The bytes that the capacities of each cache of one allocator may add up to. All zeros is nothing. The fields are
/// relaxed: they are hints.
pub(crate) struct Quota {
    most: AtomicUsize,
    /// The caches that have asked for more than [`OWN`].
    sharers: AtomicUsize,
}

impl Quota {
    /// Under a limit all caches together get a thirty-second of it. They stay small where a sleeping thread's cannot be
    /// flushed.
    #[inline(never)]
    pub(crate) fn update(&self, active_caches: usize, budget: &Budget) {
        let most = if fence::has_heavy() { usize::MAX } else { OWN / 2 };
        self.most.store(most.min(budget.limit() / 32 / active_caches.max(1)), Relaxed);
    }

    /// The most that any cache may hold.
    #[inline]
    pub(crate) fn most(&self) -> usize {
        self.most.load(Relaxed)
    }

    /// Whether a cache may hold `bytes`. `is_sharer` is its flag for being counted among the sharers.
    #[inline]
    pub(crate) fn allows(&self, bytes: usize, is_sharer: &AtomicBool, budget: &Budget) -> bool {
        if bytes > OWN && !is_sharer.load(Relaxed) && !is_sharer.swap(true, Relaxed) {
            self.sharers.fetch_add(1, Relaxed);
        }
        // Dirty memory is resident anyway, so to cache it costs nothing.
        let shared = || (budget.used() / 4 + budget.dirty()).min(SHARED + budget.held() / 10);
        let fits_share = || (bytes - OWN).saturating_mul(self.sharers.load(Relaxed)) <= shared();
        bytes <= self.most() && (bytes <= OWN || fits_share())
    }

    /// Stops counting a cache among the sharers, if the `bytes` that it may hold are within [`OWN`].
    pub(crate) fn release(&self, bytes: usize, is_sharer: &AtomicBool) {
        if bytes <= OWN && is_sharer.swap(false, Relaxed) {
            self.sharers.fetch_sub(1, Relaxed);
        }
    }
}
