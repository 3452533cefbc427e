//! How much memory the allocator holds, and how much it may.
//!
//! Memory is *used* from when it is given to a slab or a block until that is freed. It is then *idle*,
//! perhaps resident and ready for reuse, until it goes back to the system.
//!
//! The counters are relaxed: they publish nothing, and each changes under the lock of what it counts.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Used and idle memory together may pass the peak of used memory by this much, or by an eighth.
const SLACK: usize = 4 << 20;

#[repr(align(64))]
pub(super) struct Ledger {
    used: AtomicUsize,
    idle: AtomicUsize,
    peak: AtomicUsize,
    limit: usize,
    /// The idle bytes that the system refused to take back, as it does locked ones.
    refused: AtomicUsize,
}

impl Ledger {
    pub(super) const fn new(limit: usize) -> Self {
        Ledger {
            used: AtomicUsize::new(0),
            idle: AtomicUsize::new(0),
            peak: AtomicUsize::new(0),
            limit,
            refused: AtomicUsize::new(0),
        }
    }

    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    pub(super) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub(super) fn idle(&self) -> usize {
        self.idle.load(Relaxed)
    }

    pub(super) fn peak(&self) -> usize {
        self.peak.load(Relaxed)
    }

    /// Counts `bytes` as used, if the limit allows them and `obtain` then gets them.
    #[inline]
    pub(super) fn spend<T>(&self, bytes: usize, obtain: impl FnOnce() -> Option<T>) -> Option<T> {
        let add = |used: usize| used.checked_add(bytes).filter(|&used| used <= self.limit);
        // Without a limit the count comes afterwards, so that a hopeless request never shows in the peak.
        let early = if self.limit == usize::MAX {
            None
        } else {
            Some(self.used.fetch_update(Relaxed, Relaxed, add).ok()?)
        };
        let Some(obtained) = obtain() else {
            early.inspect(|_| self.refund(bytes));
            return None;
        };
        let used = early.unwrap_or_else(|| self.used.fetch_add(bytes, Relaxed)) + bytes;
        if used > self.peak() {
            self.peak.fetch_max(used, Relaxed);
        }
        Some(obtained)
    }

    pub(super) fn refund(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
    }

    /// Notes that something which had `before` idle bytes now has `after`.
    #[inline]
    pub(super) fn change_idle(&self, before: usize, after: usize) {
        if before != after {
            self.idle.fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }

    /// As [`change_idle`](Self::change_idle), for those of the idle bytes that were refused.
    #[inline]
    pub(super) fn change_refused(&self, before: usize, after: usize) {
        if before != after {
            self.refused.fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }

    pub(super) fn refused(&self) -> usize {
        self.refused.load(Relaxed)
    }

    /// The idle bytes to give back now, so that memory of the wrong shape does not raise the peak.
    #[inline]
    pub(super) fn excess(&self) -> usize {
        let ceiling = self.peak().saturating_add(SLACK.max(self.peak() / 8)).min(self.limit);
        let returnable = self.idle().saturating_sub(self.refused());
        self.used().saturating_add(returnable).saturating_sub(ceiling)
    }
}
