//! How a chunk's idle pages go back to the system, and what is done when it refuses some.

use super::chunk_state::ChunkState;
use crate::hosted::common::budget::{Budget, Purge};
use crate::hosted::common::hardened::POISONS_FREE_PAGES;
use crate::hosted::common::size_class::PAGE;
use crate::os::memory;
use crate::support::misuse::or_abort;
use core::ops::Range;

impl ChunkState {
    /// Gives idle pages back to the system until about `wanted` bytes are gone, and tells how many.
    pub(crate) fn purge(&mut self, which: Purge, wanted: usize, budget: &Budget) -> usize {
        let (group, mut purged) = (Self::group(), 0);
        if matches!(which, Purge::Stale | Purge::All) {
            // They may have been unlocked since. One call for each run finds out.
            for run in self.refused.groups_without(&self.taken, group).runs(self.pages.clone()) {
                purged += self.discard(run, budget).unwrap_or(0);
            }
        }
        let mut chosen =
            if which == Purge::Stale { &self.stale } else { &self.dirty }.groups_without(&self.taken, group);
        if which != Purge::Utmost {
            chosen = chosen.groups_without(&self.refused, group);
        }
        for run in chosen.runs(self.pages.clone()) {
            if purged >= wanted {
                break;
            }
            // Runs are cut from the front, so the end is the part least likely to be wanted again.
            let count = (wanted - purged).div_ceil(group * PAGE).saturating_mul(group).min(run.len());
            purged += self.discard_around_refusals(run.end - count..run.end, budget);
        }
        if which == Purge::Stale {
            self.stale = self.dirty;
        }
        budget.change_idle(purged, 0);
        purged
    }

    /// The fewest pages that make whole pages of the system.
    fn group() -> usize {
        memory::page_size().div_ceil(PAGE)
    }

    /// Gives back `run`, whole groups of free pages, and tells how many idle bytes that was.
    fn discard(&mut self, run: Range<usize>, budget: &Budget) -> Option<usize> {
        or_abort(self.expect_untouched(run.clone().filter(|&page| self.dirty.contains(page))));
        // SAFETY: the pages are free, and make whole pages of the system.
        if unsafe { memory::discard(self.chunk.bytes(run.clone())) } {
            let bytes = self.dirty.count(run.clone()) * PAGE;
            self.forget_dirt(run, budget);
            return Some(bytes);
        }
        if POISONS_FREE_PAGES {
            // SAFETY: the pages are free. Some may be zero now.
            self.dirty.runs(run).for_each(|dirty| unsafe { self.poison(dirty) });
        }
        None
    }

    /// As [`discard`](Self::discard), but it halves a run that is refused until it has found the pages at fault.
    fn discard_around_refusals(&mut self, run: Range<usize>, budget: &Budget) -> usize {
        if let Some(bytes) = self.discard(run.clone(), budget) {
            return bytes;
        }
        let middle = run.start + run.len() / Self::group() / 2 * Self::group();
        if middle > run.start {
            return self.discard_around_refusals(run.start..middle, budget)
                + self.discard_around_refusals(middle..run.end, budget);
        }
        if !POISONS_FREE_PAGES && memory::page_size() < PAGE {
            for start in self.chunk.bytes(run.clone()).step_by(memory::page_size()) {
                // SAFETY: the page is free. It stays dirty, so any of its bytes may be zero.
                unsafe { memory::discard(start..start + memory::page_size()) };
            }
        }
        budget.change_refused(self.refused.count(run.clone()) * PAGE, self.dirty.count(run.clone()) * PAGE);
        self.dirty.runs(run).for_each(|dirty| self.refused.insert(dirty));
        0
    }
}
