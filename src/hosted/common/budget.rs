//! How much memory the allocator holds, and how much it may.
//!
//! A page is *used* for as long as a slab or a block has a byte in it. It is then *dirty*, perhaps resident and ready
//! for reuse, until it is *purged*: given back to the system.
//!
//! The counters are relaxed: they publish nothing, and each changes under the lock of what it counts.

use super::controller::Controller;
use super::exemption::{Exempt, is_exempt};
use super::outside::Outside;
use super::soft_limit::SoftLimit;
use crate::support::sync::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

/// Which dirty memory is to go back to the system.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purge {
    /// What was dirty at the last such purge already. The rest will be stale at the next.
    Stale,
    /// The chunks that have no block and few dirty pages, for the sake of their address space.
    EmptyChunks,
    /// Long runs of pages, which take few system calls.
    Long,
    /// All but the pages that the system has refused.
    Dirty,
    /// All, including the pages that the system has refused.
    All,
}

/// What a chunk may have to purge. An arena sorts its chunks by this, so that a purge need not search them.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Listing {
    Plain,
    /// A long run of dirty pages.
    Long,
    /// No block.
    Empty,
}

impl Listing {
    pub(crate) const ALL: [Listing; 3] = [Listing::Plain, Listing::Long, Listing::Empty];
}

/// Invariants: `used` and `dirty` are the sums over all arenas and mappings, but for what each `Ledger` has pending.
/// Nobody takes more from a counter than they have added to it, so none wraps.
#[repr(align(64))]
pub(crate) struct Budget {
    used: AtomicUsize,
    dirty: AtomicUsize,
    peak: AtomicUsize,
    /// It changes only under every lock.
    limit: AtomicUsize,
    /// The held bytes up to which neither it nor the soft limit calls for anything.
    threshold: AtomicUsize,
    exempt: Exempt,
    /// The dirty bytes that the system refused to take back, as it does locked ones.
    refused: AtomicUsize,
    /// How many chunks have each listing but the plain one. A shard's large blocks count as one long run.
    listed: [AtomicUsize; 2],
    pub(crate) controller: Controller,
    pub(crate) soft_limit: SoftLimit,
    pub(crate) outside: Outside,
}

/// Notes that a part of `sum` was `before`, and is `after`.
#[inline]
fn change(sum: &AtomicUsize, before: usize, after: usize) {
    if before != after {
        let old = sum.fetch_add(after.wrapping_sub(before), Relaxed);
        debug_assert!(old >= before);
    }
}

impl Budget {
    pub(crate) const fn new(limit: usize) -> Self {
        Budget {
            used: AtomicUsize::new(0),
            dirty: AtomicUsize::new(0),
            peak: AtomicUsize::new(0),
            limit: AtomicUsize::new(limit),
            threshold: AtomicUsize::new(limit),
            exempt: Exempt::new(),
            refused: AtomicUsize::new(0),
            listed: [const { AtomicUsize::new(0) }; 2],
            controller: Controller::new(),
            soft_limit: SoftLimit::none(),
            outside: Outside::new(),
        }
    }

    #[inline(always)]
    pub(crate) fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// Sets the limit, and the soft one if that is given. Every lock is held.
    pub(crate) fn set_limits(&self, limit: usize, soft_limit: Option<usize>) {
        self.limit.store(limit, Relaxed);
        soft_limit.inspect(|&bytes| self.soft_limit.set(bytes));
        self.threshold.store(limit.min(self.soft_limit.near()), Relaxed);
    }

    /// Lets the soft limit see how much is used.
    pub(crate) fn observe(&self) {
        self.soft_limit.observe(self.all_used());
    }

    /// Whether the held bytes are over the limit, or near the soft one.
    #[inline(always)]
    pub(crate) fn is_pressed(&self) -> bool {
        let threshold = self.threshold.load(Relaxed);
        threshold != usize::MAX && self.held() > threshold
    }

    /// The most bytes that may be used after a call of this thread.
    #[inline]
    pub(crate) fn allowed(&self) -> usize {
        match self.allowed_with_outside() {
            usize::MAX => usize::MAX,
            bytes => bytes.saturating_sub(self.outside.bytes()),
        }
    }

    #[inline]
    fn allowed_with_outside(&self) -> usize {
        match self.limit() {
            limit if limit != usize::MAX && !is_exempt() => {
                limit.saturating_add(self.exempt.allowance(limit))
            }
            _ => usize::MAX,
        }
    }

    /// The count of exempt threads' blocks, if this thread's belong in it.
    #[inline(always)]
    pub(crate) fn exempt(&self) -> Option<&Exempt> {
        (self.limit() != usize::MAX && is_exempt()).then_some(&self.exempt)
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
        self.used().saturating_add(self.dirty()).saturating_add(self.outside.bytes())
    }

    /// The dirty bytes that the system can be expected to take.
    #[inline]
    pub(crate) fn purgeable(&self) -> usize {
        self.dirty().saturating_sub(self.refused())
    }

    /// Whether any chunk or mapping has at least the listing `least`. Plain ones are not counted.
    #[inline]
    pub(crate) fn has_listed(&self, least: Listing) -> bool {
        self.listed.iter().skip((least as usize).saturating_sub(1)).any(|count| count.load(Relaxed) > 0)
    }

    pub(crate) fn change_listing(&self, before: Listing, after: Listing) {
        let count = |listing: Listing| self.listed.get((listing as usize).wrapping_sub(1));
        count(after).inspect(|count| change(count, 0, 1));
        count(before).inspect(|count| change(count, 1, 0));
    }

    /// The bytes that the limit still allows.
    pub(crate) fn room(&self) -> usize {
        self.allowed().saturating_sub(self.used())
    }

    /// Counts `bytes` as used, if the limit allows them and `obtain` then gets them.
    #[inline]
    pub(crate) fn spend<T>(&self, bytes: usize, obtain: impl FnOnce() -> Option<T>) -> Option<T> {
        // A limit may have been set below what is used, and a block must still be able to shrink.
        let add = |used: usize| used.checked_add(bytes).filter(|&used| used <= self.allowed() || bytes == 0);
        // Without a limit the count comes afterwards, so that a hopeless request never shows in the peak.
        let early = if self.limit() == usize::MAX {
            None
        } else {
            Some(self.used.fetch_update(Relaxed, Relaxed, add).ok()?)
        };
        let Some(obtained) = obtain() else {
            early.inspect(|_| self.refund(bytes));
            return None;
        };
        self.note_peak(early.unwrap_or_else(|| self.used.fetch_add(bytes, Relaxed)) + bytes);
        Some(obtained)
    }

    /// Counts more `bytes` in that many more outside `blocks`, if the limit allows them.
    pub(crate) fn spend_outside(&self, bytes: usize, blocks: usize) -> Option<()> {
        let outside =
            self.outside.add(bytes, blocks, self.allowed_with_outside().saturating_sub(self.used()))?;
        self.note_peak(self.used().saturating_add(outside));
        Some(())
    }

    /// The used bytes, with those of the outside blocks.
    pub(crate) fn all_used(&self) -> usize {
        self.used().saturating_add(self.outside.bytes())
    }

    /// Notes that `used` bytes are in use now.
    #[inline(always)]
    pub(crate) fn note_peak(&self, used: usize) {
        if used > self.peak() {
            self.peak.fetch_max(used, Relaxed);
        }
    }

    pub(crate) fn refund(&self, bytes: usize) {
        let used = self.used.fetch_sub(bytes, Relaxed);
        debug_assert!(used >= bytes);
    }

    /// Notes that something which had `before` dirty bytes now has `after`.
    #[inline]
    pub(crate) fn change_dirty(&self, before: usize, after: usize) {
        change(&self.dirty, before, after);
    }

    #[inline]
    pub(crate) fn change_refused(&self, before: usize, after: usize) {
        change(&self.refused, before, after);
    }

    pub(crate) fn refused(&self) -> usize {
        self.refused.load(Relaxed)
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_limit_below_what_is_used_allows_only_what_takes_no_more() {
        let budget = Budget::new(usize::MAX);
        budget.spend(8 << 20, || Some(()));
        budget.set_limits(4 << 20, None);
        assert_eq!([0, 1].map(|bytes| budget.spend(bytes, || Some(()))), [Some(()), None]);
    }
}
