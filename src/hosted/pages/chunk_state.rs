//! The pages of one chunk: which are taken, and which of the free ones may still be resident.

use super::chunk::{Chunk, Tag};
use super::huge_pages;
use super::page_set::PageSet;
use super::placer::Placer;
use crate::hosted::common::budget::Budget;
use crate::hosted::common::grant::Grant;
use crate::hosted::common::hardened;
use crate::hosted::common::size_class::PAGE;
use crate::os::memory;
use crate::support::hardened::Room;
use crate::support::misuse::{Misuse, or_abort};
use core::ops::Range;

/// A free page that is not dirty reads as zero. In a hardened build a dirty one is full of poison.
pub(crate) struct ChunkState {
    pub(crate) chunk: Chunk,
    /// The pages that hold no metadata.
    pub(crate) pages: Range<usize>,
    pub(crate) placer: Placer,
    /// The metadata's pages too.
    pub(crate) taken: PageSet,
    pub(crate) dirty: PageSet,
    /// The dirty pages that were already so at the last pass.
    pub(super) stale: PageSet,
    /// The dirty pages that the system would not take back.
    pub(crate) refused: PageSet,
    /// No page from here on was ever taken.
    pub(crate) virgin: usize,
}

impl ChunkState {
    /// The first page of a chunk of `len` bytes that holds no metadata.
    pub(crate) fn first_page(len: usize) -> usize {
        Chunk::front(len / PAGE).next_multiple_of(memory::page_size()).div_ceil(PAGE)
    }

    /// # Safety
    /// `chunk` is a new reservation of `len` bytes, a chunk's length, whose metadata is committed.
    pub(crate) unsafe fn new(chunk: Chunk, len: usize) -> Self {
        let pages = Self::first_page(len)..len / PAGE;
        // SAFETY: the cells and the room before them are in the chunk's metadata, and are aligned.
        let placer = unsafe { Placer::new(chunk.cell(0), pages.clone()) };
        let mut taken = PageSet::EMPTY;
        taken.insert(0..pages.start);
        ChunkState {
            chunk,
            virgin: pages.start,
            pages,
            placer,
            taken,
            dirty: PageSet::EMPTY,
            stale: PageSet::EMPTY,
            refused: PageSet::EMPTY,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.taken.count(self.pages.clone()) == 0
    }

    /// Takes `count` pages at a multiple of `align` pages.
    pub(crate) fn take(&mut self, count: usize, align: usize, budget: &Budget) -> Option<Grant> {
        let first = self.placer.take(count, align)?;
        let run = first..first + count;
        let huge_page = huge_pages::for_run(
            run.clone(),
            (self.chunk, self.pages.start),
            [&self.taken, &self.dirty],
            budget,
        );
        let Some(dirty) = self.occupy(run.clone(), budget) else {
            // SAFETY: the run was just taken.
            unsafe { self.placer.give(run) };
            return None;
        };
        if let Some(huge) = huge_page.clone() {
            self.dirty.insert(run.end..huge.end);
            budget.change_idle(0, (huge.end - run.end) * PAGE);
        }
        self.chunk.set_tag(first, Tag::run(count));
        let huge_page = huge_page.map(|huge| self.chunk.bytes(huge).start);
        Some(Grant { bytes: self.chunk.bytes(run), dirty, is_small: false, huge_page })
    }

    /// Makes free pages usable, and gives the bytes among them that may not be zero.
    #[inline]
    fn occupy(&mut self, pages: Range<usize>, budget: &Budget) -> Option<Range<usize>> {
        let (mut dirty, mut count) = (pages.start..pages.start, 0);
        for run in self.dirty.runs(pages.clone()) {
            dirty = if count == 0 { run.start } else { dirty.start }..run.end;
            count += run.len();
        }
        if count < pages.len() {
            // SAFETY: the pages are in the chunk.
            unsafe { memory::commit(self.chunk.bytes(pages.clone())) }.then_some(())?;
        }
        or_abort(self.expect_untouched(pages.start..pages.end.min(self.virgin)));
        self.virgin = self.virgin.max(pages.end);
        budget.change_idle(count * PAGE, 0);
        self.taken.insert(pages.clone());
        self.forget_dirt(pages, budget);
        Some(self.chunk.bytes(dirty))
    }

    #[inline]
    pub(super) fn forget_dirt(&mut self, pages: Range<usize>, budget: &Budget) {
        self.dirty.remove(pages.clone());
        self.stale.remove(pages.clone());
        if budget.refused() > 0 {
            budget.change_refused(self.refused.count(pages.clone()) * PAGE, 0);
            self.refused.remove(pages);
        }
    }

    /// In a hardened build, checks that nobody wrote to these free pages, which are committed.
    #[inline]
    pub(crate) fn expect_untouched(&self, pages: impl Iterator<Item = usize>) -> Result<(), Misuse> {
        let pages = pages.map(|page| (self.chunk.bytes(page..page + 1), self.dirty.contains(page)));
        // SAFETY: the callers give free pages that are committed.
        unsafe { hardened::expect_untouched(pages) }
    }

    /// # Safety
    /// Nobody uses the pages, which are committed.
    #[inline]
    pub(super) unsafe fn poison(&self, pages: Range<usize>) {
        // SAFETY: the caller's promise.
        unsafe { Room::over(self.chunk.bytes(pages)) }.poison();
    }

    fn vacate(&mut self, pages: Range<usize>, budget: &Budget) {
        budget.refund(pages.len() * PAGE);
        budget.change_idle(0, pages.len() * PAGE);
        self.taken.remove(pages.clone());
        self.dirty.insert(pages);
    }

    /// # Safety
    /// `run` is a taken run that nobody uses. In a hardened build it is full of poison.
    pub(crate) unsafe fn give(&mut self, run: Range<usize>, budget: &Budget) {
        self.chunk.set_tag(run.start, Tag::NONE);
        // SAFETY: the caller's promise.
        unsafe { self.placer.give(run.clone()) };
        self.vacate(run, budget);
    }

    /// Gives `run` a length of `count` pages where it lies, if there is room.
    ///
    /// # Safety
    /// `run` is a taken run, and nobody uses the pages that it loses. `count` is from 1 to a chunk's pages.
    pub(crate) unsafe fn resize(&mut self, run: Range<usize>, count: usize, budget: &Budget) -> Option<()> {
        let new = run.start..run.start + count;
        // SAFETY: the caller's promise. A run can always shrink back.
        unsafe {
            if count < run.len() {
                self.placer.resize(run.clone(), count).then_some(())?;
                self.poison(new.end..run.end);
                self.vacate(new.end..run.end, budget);
            } else {
                budget.spend((count - run.len()) * PAGE, || {
                    self.placer.resize(run.clone(), count).then_some(())?;
                    self.occupy(run.end..new.end, budget).or_else(|| {
                        self.placer.resize(new.clone(), run.len());
                        None
                    })
                })?;
            }
        }
        self.chunk.set_tag(run.start, Tag::run(count));
        Some(())
    }
}
