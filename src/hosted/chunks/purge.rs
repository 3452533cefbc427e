//! How a chunk's dirty pages go back to the system, and what is done when it refuses some.

use super::chunk::page;
use super::pages::{PageWord, masks};
use super::state::ChunkState;
use crate::hosted::common::budget::{Budget, Purge};
use crate::hosted::common::effort::Effort;
use crate::os::memory;
use crate::support::hardened::Room;
use crate::support::misuse::or_abort;
use core::ops::Range;

const LONG: usize = 128 << 10;

impl ChunkState {
    /// Gives back dirty pages from the address `from` on, for as long as the `effort` lasts. Tells how many bytes, and
    /// where to go on unless it has come to the end.
    pub(crate) fn purge(
        &mut self,
        which: Purge,
        from: usize,
        effort: &mut Effort,
        budget: &Budget,
    ) -> (usize, Option<usize>) {
        let due = |word: &PageWord| match which {
            Purge::Stale => word.stale & !word.refused,
            Purge::All | Purge::Long | Purge::Unrefused => word.dirty & !word.refused,
            Purge::Utmost => word.dirty,
        };
        let had_refusals = self.count(|word| word.refused) > 0;
        let (mut from, mut purged) = (from.max(self.room.start), 0);
        while let Some(run) = self.pages().first_run(from..self.room.end, &due) {
            if effort.is_spent() {
                return (purged, Some(run.start));
            }
            if which == Purge::Long && run.len() < LONG {
                effort.count_visits(1);
                from = run.end;
                continue;
            }
            // Blocks are cut from the front, so where only some pages are to go, the end is least likely to be missed.
            let (len, is_partial) = (
                effort.left().min(run.len()).next_multiple_of(page()),
                matches!(which, Purge::Long | Purge::Unrefused),
            );
            let part = if is_partial { run.end - len..run.end } else { run.start..run.start + len };
            from = if part.start == run.start { part.end } else { run.start };
            purged += self.discard_around_refusals(part, effort, budget);
        }
        if had_refusals && matches!(which, Purge::Stale | Purge::All) {
            purged += self.offer_again(budget);
        }
        if which == Purge::Stale {
            self.words().iter_mut().filter(|word| word.dirty != 0).for_each(|word| word.stale = word.dirty);
        }
        (purged, None)
    }

    /// Refused pages may have been unlocked since. One call for each of the first few runs finds out.
    fn offer_again(&mut self, budget: &Budget) -> usize {
        const RUNS: usize = 16;
        let (mut rest, mut purged) = (self.room.clone(), 0);
        for _ in 0..RUNS {
            let Some(run) = self.pages().first_run(rest.clone(), &|word| word.refused) else { break };
            rest.start = run.end;
            purged += self.discard(run, budget).unwrap_or(0);
        }
        purged
    }

    /// Gives back `run`, dirty pages, and tells how many bytes that was.
    fn discard(&mut self, run: Range<usize>, budget: &Budget) -> Option<usize> {
        debug_assert!(self.are_all(&run, |word| word.dirty));
        // SAFETY: dirty pages are nobody's, and are committed. In a hardened build they are full of poison.
        unsafe {
            let room = Room::over(run.clone());
            or_abort(room.expect_poison());
            if !memory::discard(run.clone()) {
                // Some may be zero now.
                room.poison();
                return None;
            }
        }
        let bytes = run.len();
        budget.change_dirty(bytes, 0);
        self.forget_dirty(run, 0, budget);
        Some(bytes)
    }

    /// As [`discard`](Self::discard), but it halves a run that is refused until it has found the pages at fault.
    fn discard_around_refusals(&mut self, run: Range<usize>, effort: &mut Effort, budget: &Budget) -> usize {
        let discarded = self.discard(run.clone(), budget);
        effort.count_call(discarded.unwrap_or(0));
        if let Some(bytes) = discarded {
            return bytes;
        }
        let middle = run.start + run.len() / page() / 2 * page();
        if middle > run.start {
            let first = self.discard_around_refusals(run.start..middle, effort, budget);
            let has_time = !effort.is_spent();
            return first
                + if has_time { self.discard_around_refusals(middle..run.end, effort, budget) } else { 0 };
        }
        budget.change_refused(0, self.pages().count(run.clone(), &|word| word.dirty & !word.refused));
        for (word, mask) in masks(run) {
            let word = &mut self.words()[word];
            word.refused |= word.dirty & mask;
        }
        0
    }
}
