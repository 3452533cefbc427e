//! The work on the trees that a call leaves for later, where its lock masks interrupts.
//!
//! One call may take two blocks out of trees and put two in, and each of those may need rotations. So a call only notes
//! which tree it left out of balance, and which spares it displaced. The index is then *unsettled*. Each step that
//! settles it gets a hold of the lock to itself, and no call uses the index before the last. So no caller can tell, and
//! blocks are placed as if the work had been done at once.

use super::Index;
use super::link::{Link, Slot};
use super::pending::DEFERS;
use super::zone::Zone;
use crate::support::tree;
use core::mem;

impl Index {
    /// Leaves a displaced spare to be planted when the index is settled, if this build does so. Tells whether it has.
    #[inline(always)]
    pub(super) fn defer_planting(&mut self, block: Link) -> bool {
        let Some(work) = self.backlog.0.first_mut() else { return false };
        debug_assert!(work.older.is_none());
        (work.due, work.older) = (block.get(), work.newer.replace(block));
        true
    }

    /// Mends the tree that has the `short` slot, now or before any tree next changes.
    #[inline(always)]
    pub(super) fn rebalance_soon(&mut self, short: Slot) {
        match self.backlog.0.first_mut() {
            Some(work) => (work.due, work.short) = (short.bits(), short),
            None => tree::restore_height(self, short),
        }
    }

    /// Mends the tree that is out of balance, and tells whether there was one.
    #[inline(always)]
    pub(super) fn finish_rebalancing(&mut self) -> bool {
        #[inline(never)]
        fn restore(index: &mut Index) {
            if let Some(work) = index.backlog.0.first_mut() {
                let short = mem::replace(&mut work.short, Slot::NONE);
                tree::restore_height(index, short);
            }
        }
        let is_short = self.backlog.0.first().is_some_and(|work| work.short != Slot::NONE);
        if is_short {
            restore(self);
        }
        is_short
    }

    #[inline(always)]
    pub(super) fn is_settled(&self) -> bool {
        self.backlog.0.first().is_none_or(|work| work.due == 0)
    }

    /// Does one piece of the work that is left, and tells whether there was any. O(log n).
    #[inline(always)]
    fn settle_step(&mut self) -> bool {
        if self.finish_rebalancing() {
            return true;
        }
        let Some(work) = self.backlog.0.first_mut() else { return false };
        let oldest = work.older.take().or_else(|| work.newer.take());
        if oldest.is_none() {
            work.due = 0;
        }
        // SAFETY: the block was a spare, and no call has used the index since it was displaced.
        oldest.map(|link| unsafe { self.plant(self.follow(link), false) }).is_some()
    }
}

impl Zone {
    /// Whether no index has work left. `self` is the home zone, here and below.
    #[inline(always)]
    pub(crate) fn is_settled(&self) -> bool {
        if self.is_alone() || !DEFERS {
            self.index.is_settled()
        } else {
            self.indexes().all(Index::is_settled)
        }
    }

    /// Makes the heap pass for unsettled until the next step, in a build that defers work.
    #[inline(always)]
    pub(crate) fn unsettle(&mut self) {
        if let Some(work) = self.index.backlog.0.first_mut() {
            work.due = 1;
        }
    }

    /// Does one piece of the work that is left, and tells whether there was any. O(log n).
    #[inline(always)]
    pub(crate) fn settle_step(&mut self) -> bool {
        if self.is_alone() {
            return self.index.settle_step();
        }
        let mut zone = Some(self).filter(|_| DEFERS);
        while let Some(current) = zone {
            if current.index.settle_step() {
                return true;
            }
            zone = current.next_mut();
        }
        false
    }
}
