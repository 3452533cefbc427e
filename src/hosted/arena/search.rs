//! Finding the free block to cut a span from, and where in it.

use super::block::{Block, GRAIN, pages_around};
use super::heap::{Arena, Terms};
use super::index::PROBES;
use super::shape::Shape;
use crate::hosted::chunks::chunk::CHUNK;
use crate::hosted::common::budget::Listing;
use core::ops::Range;

impl Arena {
    /// Whether a cut of `span` would take withheld pages.
    #[inline(always)]
    pub(super) fn withholds(&self, span: &Range<usize>) -> bool {
        self.withheld > 0 && self.end_of_withheld(span).is_some()
    }

    #[cold]
    fn end_of_withheld(&self, span: &Range<usize>) -> Option<usize> {
        let start = (span.start - GRAIN) / CHUNK * CHUNK;
        let state = self.chunk_from(start, Listing::Plain).filter(|state| state.chunk.start() == start)?;
        state.end_of_withheld(pages_around(span))
    }

    /// Where `shape` would first lie in free memory that begins at `from`, clear of withheld pages.
    pub(super) fn place(&self, mut from: usize, shape: Shape) -> Option<Range<usize>> {
        loop {
            let start = from.checked_next_multiple_of(shape.align)?;
            let span = start..start.checked_add(shape.len)?;
            match (self.withheld > 0).then(|| self.end_of_withheld(&span)).flatten() {
                Some(end) => from = end + GRAIN,
                None => return Some(span),
            }
        }
    }

    /// As [`search`](Self::search), with its usual case inlined.
    #[inline(always)]
    pub(super) fn find(&self, shape: Shape, terms: Terms) -> Option<(Block, usize)> {
        let first = self.index.first_fit(shape.len, shape.align);
        first.filter(|_| self.withheld == 0).or_else(|| self.search(shape, terms))
    }

    /// A free block that holds `shape`, and where that would start in it.
    #[inline(never)]
    pub(super) fn search(&self, shape: Shape, terms: Terms) -> Option<(Block, usize)> {
        match self.index.find(shape.len, shape.align, terms.probes) {
            Some((hole, start)) if !self.withholds(&(start..start + shape.len)) => Some((hole, start)),
            None if !terms.has_grown => None,
            found => self.find_elsewhere(found.map(|(hole, _)| hole), shape, terms.has_grown),
        }
    }

    /// Looks past the withheld pages of the `best` free block, and then at a longer one. If the top `has_moved`, it looks
    /// there too: a search for an aligned span may pass over the block that was made for it.
    #[cold]
    fn find_elsewhere(&self, best: Option<Block>, shape: Shape, has_moved: bool) -> Option<(Block, usize)> {
        let longer = best.and_then(|best| self.index.find(best.header().len() + GRAIN, GRAIN, PROBES));
        let tail = self.growing().filter(|state| has_moved && Self::tail(state) < state.top);
        // SAFETY: a tail that starts before the top is a free block.
        let holes =
            [best, longer.map(|(hole, _)| hole), tail.map(|state| unsafe { Block::at(Self::tail(state)) })];
        holes.into_iter().flatten().find_map(|hole| {
            self.place(hole.address(), shape)
                .filter(|span| span.end <= hole.span().end)
                .map(|span| (hole, span.start))
        })
    }
}
