//! How a chunk's idle pages go back to the system, and what is done when it refuses some.

use super::chunk::PAGE;
use super::pages::{PageWord, masks, whole_groups};
use super::state::ChunkState;
use crate::hosted::common::budget::{Budget, Purge};
use crate::hosted::common::effort::Effort;
use crate::hosted::common::hardened::POISONS_FREE_MEMORY;
use crate::os::memory;
use crate::support::hardened::Room;
use crate::support::misuse::or_abort;
use core::ops::Range;

const LONG: usize = 128 << 10;

/// The whole of each of the system's pages that has one of `chosen` and none of `barred`.
fn system_pages(chosen: u64, barred: u64) -> u64 {
    let group = memory::page_size() / PAGE;
    whole_groups(chosen, group) & !whole_groups(barred, group)
}

impl ChunkState {
    /// Gives idle pages back to the system for as long as the `effort` lasts, and tells how many bytes. If some of
    /// it is left, all that were due have gone or were refused.
    pub(crate) fn purge(&mut self, which: Purge, effort: &mut Effort, budget: &Budget) -> usize {
        let due = |word: &PageWord| match which {
            Purge::Stale => system_pages(word.stale, word.taken | word.refused),
            Purge::All | Purge::Long | Purge::Unrefused => system_pages(word.idle, word.taken | word.refused),
            Purge::Utmost => system_pages(word.idle, word.taken),
        };
        let had_refusals = self.count(|word| word.refused);
        let (mut rest, mut purged) = (self.room.clone(), 0);
        while let Some(run) = self.pages().first_run(rest.clone(), &due).filter(|_| !effort.is_spent()) {
            rest.start = run.end;
            if which == Purge::Long && run.len() < LONG {
                effort.count_visits(1);
                continue;
            }
            // Blocks are cut from the front, so the end is the part least likely to be wanted again.
            let len = effort.left().min(run.len()).next_multiple_of(memory::page_size());
            purged += self.discard_around_refusals(run.end - len..run.end, effort, budget);
        }
        if effort.is_spent() {
            return purged;
        }
        if had_refusals > 0 && matches!(which, Purge::Stale | Purge::All) {
            purged += self.offer_again(budget);
        }
        if which == Purge::Stale {
            self.words().iter_mut().filter(|word| word.idle != 0).for_each(|word| word.stale = word.idle);
        }
        purged
    }

    /// Whether a purge of all would find anything that has not been refused.
    pub(crate) fn has_returnable_pages(&self) -> bool {
        self.count(|word| system_pages(word.idle, word.taken | word.refused)) > 0
    }

    /// Refused pages may have been unlocked since. One call for each of the first few runs finds out.
    fn offer_again(&mut self, budget: &Budget) -> usize {
        const RUNS: usize = 16;
        let (mut rest, mut purged) = (self.room.clone(), 0);
        for _ in 0..RUNS {
            let refused = |word: &PageWord| system_pages(word.refused, word.taken);
            let Some(run) = self.pages().first_run(rest.clone(), &refused) else { break };
            rest.start = run.end;
            purged += self.discard(run, budget).unwrap_or(0);
        }
        purged
    }

    /// Gives back `run`, whole pages of the system that are not taken, and tells how many idle bytes that was.
    fn discard(&mut self, run: Range<usize>, budget: &Budget) -> Option<usize> {
        // SAFETY: idle pages are nobody's, and are committed.
        let idle =
            || self.pages().runs(run.clone(), |word| word.idle).map(|idle| unsafe { Room::over(idle) });
        if POISONS_FREE_MEMORY {
            // SAFETY: idle pages are full of poison.
            idle().for_each(|room| or_abort(unsafe { room.expect_poison() }));
        }
        // SAFETY: nobody uses the pages.
        if !unsafe { memory::discard(run.clone()) } {
            // Some may be zero now.
            idle().take_while(|_| POISONS_FREE_MEMORY).for_each(Room::poison);
            return None;
        }
        let bytes = self.pages().count(run.clone(), |word| word.idle);
        budget.change_idle(bytes, 0);
        self.forget_idle(run, 0, budget);
        Some(bytes)
    }

    /// As [`discard`](Self::discard), but it halves a run that is refused until it has found the pages at fault.
    fn discard_around_refusals(&mut self, run: Range<usize>, effort: &mut Effort, budget: &Budget) -> usize {
        let discarded = self.discard(run.clone(), budget);
        effort.count_call(discarded.unwrap_or(0));
        if let Some(bytes) = discarded {
            return bytes;
        }
        let middle = run.start + run.len() / memory::page_size() / 2 * memory::page_size();
        if middle > run.start {
            let first = self.discard_around_refusals(run.start..middle, effort, budget);
            let has_time = !effort.is_spent();
            return first
                + if has_time { self.discard_around_refusals(middle..run.end, effort, budget) } else { 0 };
        }
        budget.change_refused(0, self.pages().count(run.clone(), |word| word.idle & !word.refused));
        for (word, mask) in masks(run) {
            let word = &mut self.words()[word];
            word.refused |= word.idle & mask;
        }
        0
    }
}
