//! How a chunk's dirty pages go back to the system, and what is done when it refuses some.

use super::chunk::page;
use super::pages::{LONG_RUN, PageWord, masks};
use super::state::{ChunkState, huge_bit};
use crate::hosted::common::budget::{Budget, Purge};
use crate::hosted::common::effort::Effort;
use crate::os::memory::{self, HUGE_PAGE};
use crate::support::hardened::Room;
use crate::support::misuse::or_abort;
use core::ops::Range;

/// The part of `run` to give back next: up to about `most` bytes, and whole huge pages first, which need no splitting.
fn next_part(run: Range<usize>, most: usize) -> Range<usize> {
    let inner = run.start.next_multiple_of(HUGE_PAGE)..run.end / HUGE_PAGE * HUGE_PAGE;
    let (part, unit) = if inner.is_empty() { (run, page()) } else { (inner, HUGE_PAGE) };
    part.start..part.start + most.min(part.len()).next_multiple_of(unit)
}

impl ChunkState {
    /// Purges the dirty pages of a kind from the address `from` on, for as long as the `effort` lasts. Tells how many
    /// bytes, and where to go on unless it has come to the end.
    pub(crate) fn purge(
        &mut self,
        which: Purge,
        from: usize,
        effort: &mut Effort,
        budget: &Budget,
    ) -> (usize, Option<usize>) {
        let is_due = |word: &PageWord| match which {
            Purge::Stale => word.stale & !word.refused,
            Purge::Long if !word.has_long_run() => 0,
            Purge::EmptyChunks | Purge::Long | Purge::Dirty => word.dirty & !word.refused,
            Purge::All => word.dirty,
        };
        let (mut from, mut purged) = (from.max(self.room.start), 0);
        if which == Purge::Stale && from == self.room.start {
            // Refused pages may have been unlocked since. One call finds out.
            let refused = self.pages().first_run(from..self.top, &|word| word.refused);
            purged += refused.and_then(|run| self.discard(run, effort, budget)).unwrap_or(0);
        }
        while let Some(run) = self.pages().first_run(from..self.top, &is_due) {
            if which == Purge::Long && run.len() < LONG_RUN * page() {
                from = run.end;
            } else if effort.is_spent() {
                return (purged, Some(run.start));
            } else {
                let part = next_part(run.clone(), effort.left());
                let (bytes, end) = self.discard_around_refusals(part.clone(), effort, budget);
                // A refused page is still due in a purge of all, and must not be found again.
                let has_passed_some = part.start > run.start && bytes == part.len();
                (purged, from) = (purged + bytes, if has_passed_some { run.start } else { end });
            }
        }
        if which == Purge::Stale {
            self.words().iter_mut().filter(|word| word.dirty != 0).for_each(|word| word.stale = word.dirty);
        }
        (purged, None)
    }

    /// Splits the huge pages that `pages` cover only in part, and forbids new ones, before `pages` are purged.
    fn release_huge_pages(&mut self, pages: &Range<usize>, effort: &mut Effort) {
        let places = (pages.start / HUGE_PAGE * HUGE_PAGE..pages.end).step_by(HUGE_PAGE);
        if places.clone().all(|place| !self.is_huge(place)) {
            return;
        }
        // Otherwise the kernel would fill the purged pages again.
        memory::forbid_huge_pages(self.bytes());
        for place in places {
            let is_partial = place < pages.start || pages.end < place + HUGE_PAGE;
            if is_partial && self.is_huge(place) {
                memory::split_huge_page(place.max(pages.start));
                effort.count_call(HUGE_PAGE / 2);
            }
            self.huge &= !huge_bit(place);
        }
    }

    /// Gives back `run`, which is of dirty pages, and tells how many bytes that was.
    fn discard(&mut self, run: Range<usize>, effort: &mut Effort, budget: &Budget) -> Option<usize> {
        debug_assert!(self.are_all(&run, |word| word.dirty));
        self.release_huge_pages(&run, effort);
        // SAFETY: dirty pages are nobody's, and are committed. In a hardened build they are full of poison.
        unsafe {
            let room = Room::over(run.clone());
            or_abort(room.expect_poison());
            if !memory::discard(run.clone()) {
                // The failed call may have zeroed some pages.
                room.poison();
                effort.count_call(0);
                return None;
            }
        }
        let bytes = run.len();
        effort.count_call(bytes);
        budget.change_dirty(bytes, 0);
        self.forget_dirty(run, 0, budget);
        Some(bytes)
    }

    /// As [`discard`](Self::discard), but it halves a run that is refused until it has found the pages at fault. It
    /// also tells how far it has come.
    fn discard_around_refusals(
        &mut self,
        run: Range<usize>,
        effort: &mut Effort,
        budget: &Budget,
    ) -> (usize, usize) {
        if let Some(bytes) = self.discard(run.clone(), effort, budget) {
            return (bytes, run.end);
        }
        let middle = run.start + run.len() / page() / 2 * page();
        if middle > run.start {
            let (first, end) = self.discard_around_refusals(run.start..middle, effort, budget);
            if effort.is_spent() {
                return (first, end);
            }
            let (second, end) = self.discard_around_refusals(middle..run.end, effort, budget);
            return (first + second, end);
        }
        budget.change_refused(0, self.pages().count(run.clone(), &|word| !word.refused));
        masks(run.clone()).for_each(|(word, mask)| self.words()[word].refused |= mask);
        (0, run.end)
    }
}
