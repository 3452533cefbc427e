//! Giving dirty memory back to the system: after a call, in a pass, or all at once.

use super::router::Backend;
use crate::hosted::arena::shards;
use crate::hosted::common::budget::Purge;
use crate::hosted::common::effort::Effort;
use crate::hosted::common::node_tree::Key;
use crate::hosted::small::surplus::Need;

/// A free gives back up to four times its own bytes, or this much.
const LEAST_EFFORT: usize = 1 << 20;

/// How far a purge has come: through the large blocks' two trees, and then the arenas.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    large: [Key; 2],
    arenas: shards::Cursor,
}

impl Backend {
    #[inline(always)]
    pub(super) fn after_taking(&self) {
        self.tide.watch_growth(&self.budget);
        self.shed_excess();
    }

    /// Gives back the dirty memory that is over the limit, or over what the peak allows.
    #[inline(always)]
    pub(crate) fn shed_excess(&self) {
        if let Some(excess) = self.headroom.excess(&self.budget) {
            self.shed(excess);
        }
    }

    #[cold]
    fn shed(&self, excess: usize) {
        let mut effort = Effort::to_return(excess);
        for which in [Purge::Long, Purge::Unrefused] {
            self.headroom.count_shed(self.purge(which, &mut Cursor::default(), &mut effort));
        }
    }

    /// It is to follow each call that freed `bytes`, or each row of them.
    #[inline(always)]
    pub(crate) fn after_giving(&self, bytes: usize) {
        if let Some(surplus) = self.tide.surplus(&self.budget) {
            self.ebb(surplus.min(bytes.saturating_mul(4).max(LEAST_EFFORT)));
        }
    }

    /// Whether much of what is dirty is not expected to be wanted again.
    pub(crate) fn is_ebbing(&self) -> bool {
        self.tide.unwanted(&self.budget).is_some()
    }

    #[cold]
    fn ebb(&self, bytes: usize) {
        let returned = self.purge(Purge::Long, &mut Cursor::default(), &mut Effort::bounded(bytes));
        self.tide.count_returned(returned, returned < bytes / 2, &self.budget);
    }

    /// Gives dirty memory back from `cursor` on for as long as the `effort` lasts, and tells how many bytes. If some of
    /// it is left, the purge is complete.
    #[cold]
    fn purge(&self, which: Purge, cursor: &mut Cursor, effort: &mut Effort) -> usize {
        // Another thread may be unmapping a very large block, which is not for a bounded call to wait for.
        let large = if effort.is_bounded() { self.large.try_lock() } else { Some(self.large.lock()) };
        let purged = large.map_or(0, |mut large| large.purge(which, &mut cursor.large, effort, &self.budget));
        purged + self.arenas.purge(which, &mut cursor.arenas, effort, &self.budget)
    }

    /// As [`purge`](Self::purge), for memory that is old or that the program wants to be rid of.
    pub(crate) fn purge_unwanted(&self, which: Purge, cursor: &mut Cursor, effort: &mut Effort) -> usize {
        let purged = self.purge(which, cursor, effort);
        self.tide.count_aged(purged, &self.budget);
        purged
    }

    /// Splits the slabs that meet the `need`, and gives back all that is then dirty. Tells how many bytes.
    pub(crate) fn trim(&self, need: Need) -> usize {
        self.bins.split_all(need, self.source());
        self.purge_unwanted(Purge::Utmost, &mut Cursor::default(), &mut Effort::unbounded())
    }

    /// Gives the system all but the pages of live blocks.
    ///
    /// # Safety
    /// Nobody else uses the backend, now or later.
    pub(crate) unsafe fn dismantle(&self) {
        self.trim(Need::Pages);
        // SAFETY: the caller's promise.
        unsafe {
            self.large.lock().dismantle();
            self.arenas.dismantle();
        }
    }
}
