//! The pages of one chunk: which are taken, and which of the free ones may still be resident.

use super::chunk::{Chunk, Tag};
use super::class::PAGE;
use super::ledger::Ledger;
use super::page_set::PageSet;
use crate::heap::HARDENED;
use crate::heap::canary::{POISON, Room};
use crate::heap::cells::Cells;
use crate::heap::misuse::{Misuse, or_abort};
use crate::os::memory::{self, HUGE_PAGE};
use core::ops::Range;

/// A huge page is asked for only in a heap that uses this much.
const HUGE_FROM: usize = 8 << 20;

/// Memory just given out.
pub(super) struct Grant {
    pub(super) bytes: Range<usize>,
    /// The part that may not be zero.
    pub(super) dirty: Range<usize>,
    /// Whether it is a block of a slab.
    pub(super) is_small: bool,
    /// A place in it at which a huge page is to start, once no lock is held.
    pub(super) huge_page: Option<usize>,
}

impl Grant {
    /// The `len` bytes at `start`, of which the first `dirty` may not be zero.
    pub(super) fn new(start: usize, len: usize, dirty: usize) -> Self {
        Grant { bytes: start..start + len, dirty: start..start + dirty, is_small: false, huge_page: None }
    }
}

/// Which idle memory is to go back to the system.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Idle {
    /// What was idle at the last such pass already. The rest will be stale at the next.
    Stale,
    All,
    /// All but the pages that the system has refused.
    Unrefused,
    /// All, and each page that the system has refused is offered again by itself.
    Utmost,
}

/// A free page that is not dirty reads as zero. In a hardened build a dirty one is full of poison.
pub(super) struct Space {
    pub(super) chunk: Chunk,
    /// The pages that hold no metadata.
    pub(super) pages: Range<usize>,
    pub(super) cells: Cells,
    /// The metadata's pages too.
    pub(super) taken: PageSet,
    pub(super) dirty: PageSet,
    /// The dirty pages that were already so at the last pass.
    stale: PageSet,
    /// The dirty pages that the system would not take back.
    pub(super) refused: PageSet,
    /// No page from here on was ever taken.
    pub(super) virgin: usize,
}

impl Space {
    /// The first page of a chunk of `len` bytes that holds no metadata.
    pub(super) fn first_page(len: usize) -> usize {
        Chunk::front(len / PAGE).next_multiple_of(memory::page_size()).div_ceil(PAGE)
    }

    /// # Safety
    /// `chunk` is a new reservation of `len` bytes, a chunk's length, whose metadata is committed.
    pub(super) unsafe fn new(chunk: Chunk, len: usize) -> Self {
        let pages = Self::first_page(len)..len / PAGE;
        // SAFETY: the cells and the room before them are in the chunk's metadata, and are aligned.
        let cells = unsafe { Cells::new(chunk.cell(0), pages.clone()) };
        let mut taken = PageSet::EMPTY;
        taken.insert(0..pages.start);
        Space {
            chunk,
            virgin: pages.start,
            pages,
            cells,
            taken,
            dirty: PageSet::EMPTY,
            stale: PageSet::EMPTY,
            refused: PageSet::EMPTY,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.taken.count(self.pages.clone()) == 0
    }

    /// Takes `count` pages at a multiple of `align` pages.
    pub(super) fn take(&mut self, count: usize, align: usize, ledger: &Ledger) -> Option<Grant> {
        let first = self.cells.take(count, align)?;
        let run = first..first + count;
        let huge_page = self.huge_page_for(run.clone(), ledger);
        let Some(dirty) = self.occupy(run.clone(), ledger) else {
            // SAFETY: the run was just taken.
            unsafe { self.cells.give(run) };
            return None;
        };
        if let Some(span) = huge_page.clone() {
            self.dirty.insert(run.end..span.end);
            ledger.change_idle(0, (span.end - run.end) * PAGE);
        }
        self.chunk.set_tag(first, Tag::run(count));
        let huge_page = huge_page.map(|span| self.chunk.bytes(span).start);
        Some(Grant { bytes: self.chunk.bytes(run), dirty, is_small: false, huge_page })
    }

    /// Makes free pages usable, and gives the bytes among them that may not be zero.
    #[inline]
    fn occupy(&mut self, pages: Range<usize>, ledger: &Ledger) -> Option<Range<usize>> {
        let (mut dirty, mut count) = (pages.start..pages.start, 0);
        for run in self.dirty.runs(pages.clone()) {
            dirty = if count == 0 { run.start } else { dirty.start }..run.end;
            count += run.len();
        }
        if count < pages.len() {
            // SAFETY: the pages are in the chunk.
            unsafe { memory::commit(self.chunk.bytes(pages.clone())) }.then_some(())?;
        }
        if HARDENED {
            or_abort(self.expect_untouched(pages.start..pages.end.min(self.virgin).max(pages.start)));
            self.virgin = self.virgin.max(pages.end);
        }
        ledger.change_idle(count * PAGE, 0);
        self.taken.insert(pages.clone());
        self.forget_dirt(pages, ledger);
        Some(self.chunk.bytes(dirty))
    }

    #[inline]
    fn forget_dirt(&mut self, pages: Range<usize>, ledger: &Ledger) {
        self.dirty.remove(pages.clone());
        self.stale.remove(pages.clone());
        if ledger.refused() > 0 {
            ledger.change_refused(self.refused.count(pages.clone()) * PAGE, 0);
            self.refused.remove(pages);
        }
    }

    /// If `run` is the first to enter a huge page's worth of pages, and dense slabs filled the ones before,
    /// they will probably fill these too. One fault can then serve for 512.
    #[inline]
    fn huge_page_for(&self, run: Range<usize>, ledger: &Ledger) -> Option<Range<usize>> {
        const SPAN: usize = HUGE_PAGE / PAGE;
        let span = run.start.next_multiple_of(SPAN)..run.start.next_multiple_of(SPAN) + SPAN;
        let is_untouched = || self.taken.count(span.clone()) + self.dirty.count(span.clone()) == 0;
        let follows_dense = || {
            let before = (span.start - SPAN).max(self.pages.start)..span.start;
            before.clone().filter(|&page| self.chunk.tag(page).is_dense()).count() * 2 > before.len()
        };
        let is_welcome = || !HARDENED && ledger.limit() == usize::MAX && ledger.used() >= HUGE_FROM;
        let enters = span.start < run.end && run.len() <= SPAN / 4;
        (enters && is_welcome() && memory::has_huge_pages() && is_untouched() && follows_dense())
            .then_some(span)
    }

    /// Checks that nobody wrote to these free pages, which are committed.
    pub(super) fn expect_untouched(&self, mut pages: Range<usize>) -> Result<(), Misuse> {
        pages.try_for_each(|page| {
            let fill = if self.dirty.contains(page) { POISON } else { 0 };
            // SAFETY: a free page is nobody's, and has been zeroed or poisoned.
            unsafe { Room::over(self.chunk.bytes(page..page + 1)).expect(fill) }
        })
    }

    fn vacate(&mut self, pages: Range<usize>, ledger: &Ledger) {
        ledger.refund(pages.len() * PAGE);
        ledger.change_idle(0, pages.len() * PAGE);
        self.taken.remove(pages.clone());
        self.dirty.insert(pages);
    }

    /// # Safety
    /// `run` is a taken run that nobody uses. In a hardened build it is full of poison.
    pub(super) unsafe fn give(&mut self, run: Range<usize>, ledger: &Ledger) {
        self.chunk.set_tag(run.start, Tag::NONE);
        // SAFETY: the caller's promise.
        unsafe { self.cells.give(run.clone()) };
        self.vacate(run, ledger);
    }

    /// Gives `run` a length of `count` pages where it lies, if there is room.
    ///
    /// # Safety
    /// `run` is a taken run, and nobody uses the pages that it loses. `count` is from 1 to a chunk's pages.
    pub(super) unsafe fn resize(&mut self, run: Range<usize>, count: usize, ledger: &Ledger) -> Option<()> {
        let new = run.start..run.start + count;
        // SAFETY: the caller's promise. A run can always shrink back.
        unsafe {
            if count < run.len() {
                self.cells.resize(run.clone(), count).then_some(())?;
                if HARDENED {
                    Room::over(self.chunk.bytes(new.end..run.end)).poison();
                }
                self.vacate(new.end..run.end, ledger);
            } else {
                ledger.spend((count - run.len()) * PAGE, || {
                    self.cells.resize(run.clone(), count).then_some(())?;
                    self.occupy(run.end..new.end, ledger).or_else(|| {
                        self.cells.resize(new.clone(), run.len());
                        None
                    })
                })?;
            }
        }
        self.chunk.set_tag(run.start, Tag::run(count));
        Some(())
    }

    /// Gives idle pages back to the system until about `wanted` bytes are gone, and tells how many.
    pub(super) fn purge(&mut self, which: Idle, wanted: usize, ledger: &Ledger) -> usize {
        let (group, mut purged) = (Self::group(), 0);
        if matches!(which, Idle::Stale | Idle::All) {
            // They may have been unlocked since. One call for each run finds out.
            for run in self.refused.groups_without(&self.taken, group).runs(self.pages.clone()) {
                purged += self.discard(run, ledger).unwrap_or(0);
            }
        }
        let mut chosen =
            if which == Idle::Stale { &self.stale } else { &self.dirty }.groups_without(&self.taken, group);
        if which != Idle::Utmost {
            chosen = chosen.groups_without(&self.refused, group);
        }
        for run in chosen.runs(self.pages.clone()) {
            if purged >= wanted {
                break;
            }
            // Runs are cut from the front, so the end is the part least likely to be wanted again.
            let count = (wanted - purged).div_ceil(group * PAGE).saturating_mul(group).min(run.len());
            purged += self.discard_around_refusals(run.end - count..run.end, ledger);
        }
        if which == Idle::Stale {
            self.stale = self.dirty;
        }
        ledger.change_idle(purged, 0);
        purged
    }

    /// The fewest pages that make whole pages of the system.
    fn group() -> usize {
        memory::page_size().div_ceil(PAGE)
    }

    /// Gives back `run`, whole groups of free pages, and tells how many idle bytes that was.
    fn discard(&mut self, run: Range<usize>, ledger: &Ledger) -> Option<usize> {
        if HARDENED {
            self.dirty.runs(run.clone()).for_each(|dirty| or_abort(self.expect_untouched(dirty)));
        }
        // SAFETY: the pages are free, and make whole pages of the system.
        if unsafe { memory::discard(self.chunk.bytes(run.clone())) } {
            let bytes = self.dirty.count(run.clone()) * PAGE;
            self.forget_dirt(run, ledger);
            return Some(bytes);
        }
        if HARDENED {
            // SAFETY: the pages are free. Some may be zero now.
            self.dirty.runs(run).for_each(|dirty| unsafe { Room::over(self.chunk.bytes(dirty)) }.poison());
        }
        None
    }

    /// As [`discard`](Self::discard), but it halves a run that is refused until it has found the pages at fault.
    fn discard_around_refusals(&mut self, run: Range<usize>, ledger: &Ledger) -> usize {
        if let Some(bytes) = self.discard(run.clone(), ledger) {
            return bytes;
        }
        let middle = run.start + run.len() / Self::group() / 2 * Self::group();
        if middle > run.start {
            return self.discard_around_refusals(run.start..middle, ledger)
                + self.discard_around_refusals(middle..run.end, ledger);
        }
        if !HARDENED && memory::page_size() < PAGE {
            for start in self.chunk.bytes(run.clone()).step_by(memory::page_size()) {
                // SAFETY: the page is free. It stays dirty, so any of its bytes may be zero.
                unsafe { memory::discard(start..start + memory::page_size()) };
            }
        }
        ledger.change_refused(self.refused.count(run.clone()) * PAGE, self.dirty.count(run.clone()) * PAGE);
        self.dirty.runs(run).for_each(|dirty| self.refused.insert(dirty));
        0
    }
}
