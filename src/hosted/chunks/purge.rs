//! Which of a chunk's dirty pages go back to the system next, and the system calls for that. Those need no lock, so the
//! state changes before and after them.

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
pub(crate) fn next_part(run: Range<usize>, most: usize) -> Range<usize> {
    let inner = run.start.next_multiple_of(HUGE_PAGE)..run.end / HUGE_PAGE * HUGE_PAGE;
    let (part, unit) = if inner.is_empty() { (run, page()) } else { (inner, HUGE_PAGE) };
    part.start..part.start + most.min(part.len()).next_multiple_of(unit)
}

/// The system calls that give one run of dirty pages back.
pub(crate) struct Discard {
    run: Range<usize>,
    /// Where huge pages are to be forbidden first. Otherwise the kernel would fill the purged pages again.
    ordinary: Option<Range<usize>>,
    /// A page of each huge page that the run covers only in part.
    splits: [Option<usize>; 2],
}

impl Discard {
    /// Makes the calls, and tells whether the pages have gone.
    ///
    /// # Safety
    /// The chunk stays mapped, and nobody takes the pages meanwhile.
    pub(crate) unsafe fn perform(self, effort: &mut Effort) -> bool {
        self.ordinary.into_iter().for_each(memory::forbid_huge_pages);
        for page in self.splits.into_iter().flatten() {
            memory::split_huge_page(page);
            effort.count_call(HUGE_PAGE / 2);
        }
        // SAFETY: the caller guarantees that the pages stay dirty, and so are nobody's and committed. In a hardened build
        // they are full of poison.
        unsafe {
            let room = Room::over(self.run.clone());
            or_abort(room.expect_poison());
            let is_gone = memory::discard(self.run.clone());
            if !is_gone {
                // The failed call may have zeroed some pages.
                room.poison();
            }
            effort.count_call(if is_gone { self.run.len() } else { 0 });
            is_gone
        }
    }
}

impl ChunkState {
    /// The first run of dirty pages of a kind from the address `from` on.
    pub(crate) fn next_due(&self, which: Purge, from: usize) -> Option<Range<usize>> {
        let is_due = |word: &PageWord| match which {
            Purge::Stale => word.stale & !word.refused,
            Purge::Long if !word.has_long_run() => 0,
            Purge::EmptyChunks | Purge::Long | Purge::Dirty => word.dirty & !word.refused,
            Purge::All => word.dirty,
        };
        let mut runs = self.pages().runs(from..self.top, |word| is_due(word) & !word.withheld);
        runs.find(|run| which != Purge::Long || run.len() >= LONG_RUN * page())
    }

    /// The dirty pages at the front of `pages`, up to any that are withheld.
    pub(crate) fn dirty_front(&self, pages: Range<usize>) -> Range<usize> {
        let other = self.pages().first_run(pages.clone(), &|word| !word.dirty | word.withheld);
        pages.start..other.map_or(pages.end, |other| other.start)
    }

    /// Makes every dirty page stale.
    pub(crate) fn age(&mut self) {
        self.words().iter_mut().filter(|word| word.dirty != 0).for_each(|word| word.stale = word.dirty);
    }

    /// Plans to give back `run`, which is of dirty pages, and withholds them. None of them counts as huge afterwards.
    pub(crate) fn plan_discard(&mut self, run: Range<usize>) -> Discard {
        debug_assert!(self.are_all(&run, |word| word.dirty & !word.withheld));
        masks(run.clone()).for_each(|(word, mask)| self.words()[word].withheld |= mask);
        let (first, last) = (run.start / HUGE_PAGE * HUGE_PAGE, (run.end - 1) / HUGE_PAGE * HUGE_PAGE);
        let split = |place: usize| {
            let is_partial = place < run.start || run.end < place + HUGE_PAGE;
            (is_partial && self.is_huge(place)).then_some(place.max(run.start))
        };
        let splits = [split(first), split(last).filter(|_| last != first)];
        let covered = (first..run.end).step_by(HUGE_PAGE).fold(0, |bits, place| bits | huge_bit(place));
        // Past the top, another thread may be asking for huge pages.
        let ordinary = (self.huge & covered != 0).then(|| self.chunk.start()..self.top);
        self.huge &= !covered;
        Discard { run, ordinary, splits }
    }

    pub(crate) fn stop_withholding(&mut self, run: Range<usize>) {
        masks(run).for_each(|(word, mask)| self.words()[word].withheld &= !mask);
    }

    /// The end of the last withheld page among `pages`, which may reach beyond the chunk's blocks.
    pub(crate) fn end_of_withheld(&self, pages: Range<usize>) -> Option<usize> {
        let pages = pages.start.max(self.room.start)..pages.end.min(self.top);
        self.pages().runs(pages, |word| word.withheld).last().map(|run| run.end)
    }

    /// Notes that the dirty pages of `run` have gone back.
    pub(crate) fn note_discarded(&mut self, run: Range<usize>, budget: &Budget) {
        budget.change_dirty(run.len(), 0);
        self.forget_dirty(run, 0, budget);
    }

    /// Notes that the system keeps the dirty pages of `run`.
    pub(crate) fn note_refused(&mut self, run: Range<usize>, budget: &Budget) {
        budget.change_refused(0, self.pages().count(run.clone(), &|word| !word.refused));
        masks(run).for_each(|(word, mask)| self.words()[word].refused |= mask);
    }
}
