//! When a transparent huge page is asked for. Chunks forbid them otherwise.

use super::chunk::Chunk;
use super::page_set::PageSet;
use crate::hosted::common::budget::Budget;
use crate::hosted::common::hardened::POISONS_FREE_PAGES;
use crate::hosted::common::size_class::PAGE;
use crate::os::memory::{self, HUGE_PAGE};
use core::ops::Range;

/// A huge page is asked for only in a heap that uses this much.
const HUGE_FROM: usize = 8 << 20;
/// The pages that one covers.
const PAGES: usize = HUGE_PAGE / PAGE;

/// The pages to put on a huge page, now that `run` is taken from `chunk`, whose metadata ends at page `first`.
///
/// If the run is the first to enter a huge page's worth of pages, and dense slabs filled the ones before, they will
/// probably fill these too. One fault can then serve for 512.
#[inline]
pub(super) fn for_run(
    run: Range<usize>,
    (chunk, first): (Chunk, usize),
    touched: [&PageSet; 2],
    budget: &Budget,
) -> Option<Range<usize>> {
    let huge = run.start.next_multiple_of(PAGES)..run.start.next_multiple_of(PAGES) + PAGES;
    let enters = huge.start < run.end && run.len() <= PAGES / 4;
    let is_welcome = || !POISONS_FREE_PAGES && budget.limit() == usize::MAX && budget.used() >= HUGE_FROM;
    let is_untouched = || touched.iter().all(|pages| pages.count(huge.clone()) == 0);
    let follows_dense = || {
        let before = (huge.start - PAGES).max(first)..huge.start;
        before.clone().filter(|&page| chunk.tag(page).is_dense()).count() * 2 > before.len()
    };
    (enters && is_welcome() && memory::has_huge_pages() && is_untouched() && follows_dense()).then_some(huge)
}
