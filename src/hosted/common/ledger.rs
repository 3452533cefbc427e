//! The budget as one lock's holder sees it. With no limit, pages that only go from dirty to used and back are reported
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

    /// Brings the budget up to date. That must come before any other change to it on the holder's behalf.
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
