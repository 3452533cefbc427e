//! The budget as one shard sees it. With no limit, pages that only go from dirty to used and back are reported
//! in bulk, and not at all while they keep doing so. A steady load then never writes to the budget's cache line.

use super::budget::Budget;
use super::size_class::MAX_CACHED;

/// What may always be pending: the largest cached block, so that no block of a class causes a report by itself.
const LEAST_WINDOW: usize = MAX_CACHED;

/// All zeros has nothing pending.
///
/// Invariants: `pending` is at least minus [`LEAST_WINDOW`], so little dirty memory is hidden from the controller.
pub(crate) struct Ledger {
    /// The used bytes that the budget still counts as dirty. Below zero, the dirty bytes that it counts as used.
    pending: isize,
    /// How many more than [`LEAST_WINDOW`] may be pending. It doubles when used bytes are reported after dirty ones.
    window: usize,
    has_reported_dirty: bool,
}

impl Ledger {
    /// The bytes by which the budget counts too many as dirty, and too few as used.
    #[inline(always)]
    pub(crate) fn pending(&self) -> isize {
        self.pending
    }

    /// Counts dirty `bytes` as used, if the limit allows them.
    #[inline(always)]
    pub(crate) fn reuse(&mut self, bytes: usize, budget: &Budget) -> Option<()> {
        if budget.limit() != usize::MAX {
            return Self::reuse_within_limit(bytes, budget);
        }
        self.pending += bytes.cast_signed();
        if self.pending > (LEAST_WINDOW + self.window).cast_signed() {
            self.report_used(budget);
        }
        budget.note_peak(budget.used().saturating_add_signed(self.pending));
        Some(())
    }

    #[inline(never)]
    fn reuse_within_limit(bytes: usize, budget: &Budget) -> Option<()> {
        budget.spend(bytes, || Some(())).map(|()| budget.change_dirty(bytes, 0))
    }

    #[cold]
    fn report_used(&mut self, budget: &Budget) {
        if core::mem::take(&mut self.has_reported_dirty) {
            self.window = (2 * self.window + LEAST_WINDOW).min(usize::MAX / 4);
        }
        self.settle(budget);
    }

    /// Counts used `bytes` as dirty.
    #[inline(always)]
    pub(crate) fn vacate(&mut self, bytes: usize, budget: &Budget) {
        self.pending -= bytes.cast_signed();
        if self.pending < -LEAST_WINDOW.cast_signed() || budget.limit() != usize::MAX {
            self.has_reported_dirty = true;
            self.settle(budget);
        }
    }

    /// Settles, and halves the window. It is called once in each period, so the budget is soon exact after a steady load.
    pub(crate) fn age(&mut self, budget: &Budget) {
        self.window /= 2;
        self.settle(budget);
    }

    /// Brings the budget up to date, and tells how many bytes it has learnt to be in use again. That must come before the
    /// shard's pages are taken off its counts in any other way, and before new ones are added, for the sake of the peak.
    #[inline(never)]
    pub(crate) fn settle(&mut self, budget: &Budget) -> usize {
        let pending = core::mem::take(&mut self.pending);
        let bytes = pending.unsigned_abs();
        if pending > 0 {
            budget.spend(bytes, || Some(()));
            budget.change_dirty(bytes, 0);
        } else if pending < 0 {
            budget.refund(bytes);
            budget.change_dirty(0, bytes);
        }
        pending.max(0).cast_unsigned()
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_steady_swing_is_not_reported_and_hides_no_dirty_memory() {
        const SWING: usize = 3 << 20;
        let (budget, mut ledger) =
            (Budget::new(usize::MAX), Ledger { pending: 0, window: 0, has_reported_dirty: false });
        budget.spend(SWING, || Some(()));
        let swing = |ledger: &mut Ledger| {
            ledger.vacate(SWING, &budget);
            assert_eq!(budget.dirty(), SWING);
            ledger.reuse(SWING, &budget);
            budget.used()
        };
        assert_eq!([(); 6].map(|()| swing(&mut ledger)), [SWING, SWING, SWING, SWING, SWING, 0]);
        ledger.age(&budget);
        assert_eq!((budget.used(), swing(&mut ledger)), (SWING, SWING));
    }
}
