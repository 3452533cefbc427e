//! How much memory the allocator holds, and how much it may.
//!
//! A page is *used* for as long as a slab or a block has a byte in it. It is then *dirty*, perhaps resident and ready
//! for reuse, until it goes back to the system.
//!
//! The counters are relaxed: they publish nothing, and each changes under the lock of what it counts.

use super::exemption::{Exempt, is_exempt};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Which dirty memory is to go back to the system.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purge {
    /// What was dirty at the last such pass already. The rest will be stale at the next.
    Stale,
    All,
    /// Long runs alone, which take few system calls and are least likely to be wanted again.
    Long,
    /// All but the pages that the system has refused.
    Unrefused,
    /// All, and each page that the system has refused is offered again by itself.
    Utmost,
}

/// Invariants: `used` and `dirty` are the sums over all arenas and mappings, but for what each [`Ledger`] has pending.
/// Nobody takes more from a counter than they have added to it, so none wraps.
#[repr(align(64))]
pub(crate) struct Budget {
    used: AtomicUsize,
    dirty: AtomicUsize,
    peak: AtomicUsize,
    /// What was held just after the last huge page was taken.
    excused: AtomicUsize,
    limit: usize,
    exempt: Exempt,
    /// The dirty bytes that the system refused to take back, as it does locked ones.
    refused: AtomicUsize,
}

impl Budget {
    pub(crate) const fn new(limit: usize) -> Self {
        Budget {
            used: AtomicUsize::new(0),
            dirty: AtomicUsize::new(0),
            peak: AtomicUsize::new(0),
            excused: AtomicUsize::new(0),
            limit,
            exempt: Exempt::new(),
            refused: AtomicUsize::new(0),
        }
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    /// The most bytes that may be used after a call of this thread.
    #[inline]
    pub(crate) fn allowed(&self) -> usize {
        let is_limited = self.limit != usize::MAX && !is_exempt();
        if is_limited { self.limit.saturating_add(self.exempt.allowance(self.limit)) } else { usize::MAX }
    }

    /// The count of exempt threads' blocks, if this thread's belong in it.
    #[inline(always)]
    pub(crate) fn exempt(&self) -> Option<&Exempt> {
        (self.limit != usize::MAX && is_exempt()).then_some(&self.exempt)
    }

    #[cfg(has_sampler)]
    pub(crate) fn end_exemption(&self) {
        self.exempt.end();
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub(crate) fn dirty(&self) -> usize {
        self.dirty.load(Relaxed)
    }

    pub(crate) fn peak(&self) -> usize {
        self.peak.load(Relaxed)
    }

    /// The bytes that may be resident.
    pub(crate) fn held(&self) -> usize {
        self.used().saturating_add(self.dirty())
    }

    /// Notes that what is dirty now is about to be used, and is no reason to give anything back.
    pub(crate) fn excuse_held(&self) {
        self.excused.store(self.held(), Relaxed);
    }

    pub(crate) fn excused(&self) -> usize {
        self.excused.load(Relaxed)
    }

    /// The bytes that the limit still allows.
    pub(crate) fn room(&self) -> usize {
        self.allowed().saturating_sub(self.used())
    }

    /// Counts `bytes` as used, if the limit allows them and `obtain` then gets them.
    #[inline]
    pub(crate) fn spend<T>(&self, bytes: usize, obtain: impl FnOnce() -> Option<T>) -> Option<T> {
        let add = |used: usize| used.checked_add(bytes).filter(|&used| used <= self.allowed());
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

    pub(crate) fn refund(&self, bytes: usize) {
        let used = self.used.fetch_sub(bytes, Relaxed);
        debug_assert!(used >= bytes);
    }

    /// Notes that something which had `before` dirty bytes now has `after`.
    #[inline]
    pub(crate) fn change_dirty(&self, before: usize, after: usize) {
        if before != after {
            let dirty = self.dirty.fetch_add(after.wrapping_sub(before), Relaxed);
            debug_assert!(dirty >= before);
        }
    }

    /// As [`change_dirty`](Self::change_dirty), for those of the dirty bytes that were refused.
    #[inline]
    pub(crate) fn change_refused(&self, before: usize, after: usize) {
        if before != after {
            let refused = self.refused.fetch_add(after.wrapping_sub(before), Relaxed);
            debug_assert!(refused >= before);
        }
    }

    pub(crate) fn refused(&self) -> usize {
        self.refused.load(Relaxed)
    }
}

/// The budget as one arena sees it. With no limit, pages that only go from dirty to used or back are reported in
/// bulk, so that threads seldom write to the budget's line. All zeros is a new one.
pub(crate) struct Ledger {
    /// The bytes that are used and that the budget takes for dirty, or less than zero for the opposite.
    pending: isize,
}

impl Ledger {
    const MOST_PENDING: usize = 128 << 10;

    /// Counts dirty `bytes` as used, if the limit allows them.
    #[inline(always)]
    pub(crate) fn reuse(&mut self, bytes: usize, budget: &Budget) -> Option<()> {
        if budget.limit != usize::MAX {
            return budget.spend(bytes, || Some(())).map(|()| budget.change_dirty(bytes, 0));
        }
        self.add(bytes.cast_signed(), budget);
        Some(())
    }

    /// Counts used `bytes` as dirty.
    #[inline(always)]
    pub(crate) fn vacate(&mut self, bytes: usize, budget: &Budget) {
        self.add(-bytes.cast_signed(), budget);
    }

    #[inline(always)]
    fn add(&mut self, bytes: isize, budget: &Budget) {
        self.pending += bytes;
        if self.pending.unsigned_abs() > Self::MOST_PENDING || budget.limit != usize::MAX {
            self.settle(budget);
        }
    }

    /// Brings the budget up to date. That must come before any other change to it on the arena's behalf.
    #[inline(never)]
    pub(crate) fn settle(&mut self, budget: &Budget) {
        match core::mem::take(&mut self.pending) {
            0 => {}
            bytes @ 1.. => {
                budget.spend(bytes.cast_unsigned(), || Some(()));
                budget.change_dirty(bytes.cast_unsigned(), 0);
            }
            bytes => {
                budget.refund(bytes.unsigned_abs());
                budget.change_dirty(0, bytes.unsigned_abs());
            }
        }
    }
}
