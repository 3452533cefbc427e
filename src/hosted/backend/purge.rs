//! Giving dirty memory back to the system: after a free, at the limit, or all at once.

use super::router::Backend;
use crate::hosted::common::budget::{Listing, Purge};
use crate::hosted::common::effort::{Effort, SHARE};
use crate::hosted::common::node_tree::Key;
use crate::hosted::small::surplus::Need;
use core::sync::atomic::Ordering::Relaxed;

/// How far a purge has come. It goes round the shards, and in each through the large blocks' two trees and the arena.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    /// The shard that it began with, and how many it has finished.
    first: usize,
    finished: usize,
    large: [Key; 2],
    address: usize,
}

impl Backend {
    /// Purges any excess of dirty memory. It must follow each free, or batch of frees, that gave `bytes` back.
    #[inline(always)]
    pub(crate) fn after_giving(&self, bytes: usize) {
        if self.excess() > 0 || self.budget.controller.is_shrinking() {
            self.shrink(bytes);
        }
    }

    #[inline(always)]
    fn excess(&self) -> usize {
        let (dirty, used) = (self.budget.purgeable(), self.budget.used());
        let pressing = if self.budget.is_pressed() { self.pressing_excess() } else { 0 };
        self.budget.controller.excess(dirty, used).max(pressing)
    }

    /// The dirty bytes that are to go back for the sake of the soft limit, which sees the used ones too.
    #[cold]
    fn pressing_excess(&self) -> usize {
        self.budget.observe();
        self.budget.soft_limit.excess(self.budget.purgeable(), self.budget.used())
    }

    /// Whether there is an excess even after the ledgers that are not locked have reported the pages in use again. If there
    /// is none, those pages are allowed for, so that a steady load does not come here again.
    #[cold]
    fn confirm_excess(&self) -> bool {
        let arenas = self.arenas.homes.in_use().filter_map(|shard| self.arenas.arena(shard).try_lock());
        let reused: usize = arenas.map(|mut arena| arena.ledger.settle(&self.budget)).sum();
        let is_confirmed = self.excess() > 0;
        if !is_confirmed {
            // Each such page had counted twice: as one more that is dirty, and one fewer in use.
            self.budget.controller.allow(reused.saturating_mul(2));
        }
        is_confirmed
    }

    /// Purges some of the excess: one [`SHARE`], plus twice the bytes that the call has `freed`, so that purging
    /// keeps ahead. Short runs would take a system call for a page or two, and are left to grow long or stale.
    #[inline(never)]
    fn shrink(&self, freed: usize) {
        if !self.budget.controller.is_shrinking() && !self.confirm_excess() {
            return;
        }
        let excess = self.excess();
        let (budget, mut effort) = (&self.budget, Effort::new(SHARE + freed.saturating_mul(2).min(excess)));
        let mut purged = 0;
        let mut purge = |which: Purge| {
            let mut cursor = Cursor { first: self.last_purged.load(Relaxed), ..Cursor::default() };
            purged += self.purge(which, &mut cursor, &mut effort);
        };
        // Empty chunks go even below the slack, unless the program is known to come back for its memory.
        if !budget.controller.expects_reuse() && (excess > 0 || !budget.controller.keeps(budget.dirty())) {
            purge(Purge::EmptyChunks);
        }
        if excess > 0 {
            purge(Purge::Long);
        }
        if purged > 0 {
            budget.controller.count_purge(purged, 0);
            budget.controller.set_shrinking(true);
        }
    }

    /// It must follow each call that took memory. Dirty pages count against the limits too, and are purged to fit.
    #[inline(always)]
    pub(crate) fn keep_within_limit(&self) {
        if self.budget.is_pressed() {
            self.purge_over_limit();
        }
    }

    #[inline(never)]
    fn purge_over_limit(&self) {
        let budget = &self.budget;
        let over_limit = || budget.used().saturating_add(budget.purgeable()).saturating_sub(budget.allowed());
        let excess = || over_limit().max(self.pressing_excess());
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
    /// the effort is left, the purge is complete. Pages that another thread is purging are left to that.
    #[cold]
    pub(crate) fn purge(&self, which: Purge, cursor: &mut Cursor, effort: &mut Effort) -> usize {
        let (budget, mut purged) = (&self.budget, 0);
        let is_any_listed = || match which {
            Purge::EmptyChunks => budget.has_listed(Listing::Empty),
            Purge::Long => budget.has_listed(Listing::Long),
            Purge::Stale | Purge::Dirty | Purge::All => true,
        };
        for shard in
            self.arenas.homes.all_from(cursor.first).skip(cursor.finished).take_while(|_| is_any_listed())
        {
            let _permit = self.arenas.permit(shard);
            let bytes = self.large.purge((shard, &mut cursor.large), which, effort, self.source())
                + self.arenas.purge((shard, &mut cursor.address), which, effort, budget);
            if bytes > 0 {
                self.last_purged.store(shard, Relaxed);
                self.counts.purges.fetch_add(1, Relaxed);
            }
            purged += bytes;
            if effort.is_spent() {
                break;
            }
            *cursor = Cursor { first: cursor.first, finished: cursor.finished + 1, ..Cursor::default() };
        }
        purged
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
        // SAFETY: the caller guarantees that none is used again.
        unsafe {
            self.large.dismantle(&self.arenas);
            self.bins.0.dismantle();
            self.arenas.dismantle();
        }
    }
}
