//! Giving dirty memory back to the system: after a free, at the limit, or all at once.

use super::router::Backend;
use crate::hosted::arena::shards;
use crate::hosted::common::budget::{Listing, Purge};
use crate::hosted::common::effort::{Effort, SHARE};
use crate::hosted::common::node_tree::Key;
use crate::hosted::small::surplus::Need;

/// How far a purge has come: through the large blocks' two trees, and then the arenas.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    large: [Key; 2],
    arenas: shards::Cursor,
}

impl Backend {
    /// Purges any excess of dirty memory. It must follow each free, or batch of frees, that gave `bytes` back.
    #[inline(always)]
    pub(crate) fn after_giving(&self, bytes: usize) {
        let excess = self.budget.controller.excess(self.budget.purgeable(), self.budget.used());
        if excess > 0 || self.budget.controller.is_shrinking() {
            self.shrink(excess, bytes);
        }
    }

    /// Purges some of the `excess`: one [`SHARE`], plus twice the bytes that the call has `freed`, so that purging
    /// keeps ahead. Short runs would take a system call for a page or two, and are left to grow long or stale.
    #[inline(never)]
    fn shrink(&self, excess: usize, freed: usize) {
        let (budget, mut effort) = (&self.budget, Effort::new(SHARE + freed.saturating_mul(2).min(excess)));
        let mut purged = 0;
        // Empty chunks go even below the slack, unless the program is known to come back for its memory.
        if budget.has_listed(Listing::Empty) && !budget.controller.expects_reuse() {
            purged += self.purge(Purge::EmptyChunks, &mut Cursor::default(), &mut effort);
        }
        if excess > 0 && budget.has_listed(Listing::Long) {
            purged += self.purge(Purge::Long, &mut Cursor::default(), &mut effort);
        }
        if purged > 0 {
            budget.controller.count_purge(purged, 0);
            budget.controller.set_shrinking(true);
        }
    }

    /// It must follow each call that took memory. Dirty pages count against the limit too, and are purged to fit.
    #[inline(always)]
    pub(crate) fn keep_within_limit(&self) {
        if self.budget.limit() != usize::MAX {
            self.purge_over_limit();
        }
    }

    #[inline(never)]
    fn purge_over_limit(&self) {
        let budget = &self.budget;
        let excess = || budget.used().saturating_add(budget.purgeable()).saturating_sub(budget.allowed());
        for which in [Purge::Long, Purge::Dirty] {
            let (mut cursor, mut has_more) = (Cursor::default(), true);
            while has_more && excess() > 0 {
                // A little more than needed, so that the next request finds room.
                let mut effort = Effort::new(excess() + SHARE.min(budget.limit() / 32));
                self.purge(which, &mut cursor, &mut effort);
                has_more = effort.is_spent();
            }
        }
    }

    /// Gives dirty memory back from `cursor` on for as long as the `effort` lasts, and tells how many bytes. If some of
    /// the effort is left, the purge is complete.
    #[cold]
    pub(crate) fn purge(&self, which: Purge, cursor: &mut Cursor, effort: &mut Effort) -> usize {
        let large = match which {
            Purge::EmptyChunks => None,
            // Another thread may be unmapping a very large block, which a bounded call must not wait for.
            Purge::Stale | Purge::Long => self.large.try_lock(),
            Purge::Dirty | Purge::All => Some(self.large.lock()),
        };
        let purged = large.map_or(0, |mut large| large.purge(which, &mut cursor.large, effort, &self.budget));
        purged + self.arenas.purge(which, &mut cursor.arenas, effort, &self.budget)
    }

    /// Splits the slabs that meet the `need`, gives back all that is then dirty, and tells how many bytes. The
    /// controller starts afresh.
    pub(crate) fn trim(&self, need: Need) -> usize {
        self.budget.controller.reset();
        self.bins.split_all(need, self.source());
        self.purge(Purge::All, &mut Cursor::default(), &mut { Effort::UNBOUNDED })
    }

    /// Gives the system all but the pages of live blocks.
    ///
    /// # Safety
    /// Nobody else uses the backend, now or later.
    pub(crate) unsafe fn dismantle(&self) {
        self.trim(Need::Pages);
        // SAFETY: the caller guarantees that neither is used again.
        unsafe {
            self.large.lock().dismantle();
            self.arenas.dismantle();
        }
    }
}
