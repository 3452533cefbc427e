//! A set of the pages of one chunk.

use super::placer::MAX_CELLS;
use core::ops::Range;

const BITS: usize = u64::BITS as usize;
const WORDS: usize = MAX_CELLS / BITS;

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct PageSet([u64; WORDS]);

/// Each word that `pages` touch, and their bits in it.
#[inline]
fn masks(pages: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    (pages.start / BITS..pages.end.div_ceil(BITS).min(WORDS)).map(move |word| {
        let low = u64::MAX << pages.start.saturating_sub(word * BITS);
        (word, low & u64::MAX >> ((word + 1) * BITS).saturating_sub(pages.end))
    })
}

impl PageSet {
    pub(crate) const EMPTY: Self = PageSet([0; WORDS]);

    #[inline]
    pub(crate) fn insert(&mut self, pages: Range<usize>) {
        masks(pages).for_each(|(word, mask)| self.0[word] |= mask);
    }

    #[inline]
    pub(crate) fn remove(&mut self, pages: Range<usize>) {
        masks(pages).for_each(|(word, mask)| self.0[word] &= !mask);
    }

    #[inline]
    pub(crate) fn count(&self, pages: Range<usize>) -> usize {
        masks(pages).map(|(word, mask)| (self.0[word] & mask).count_ones() as usize).sum()
    }

    pub(crate) fn contains(&self, page: usize) -> bool {
        self.count(page..page + 1) == 1
    }

    /// The first of `pages` that is in the set, or that is not.
    #[inline]
    fn find(&self, pages: Range<usize>, member: bool) -> Option<usize> {
        masks(pages).find_map(|(word, mask)| {
            let found = mask & if member { self.0[word] } else { !self.0[word] };
            (found != 0).then(|| word * BITS + found.trailing_zeros() as usize)
        })
    }

    /// Each run of members within `pages`.
    #[inline]
    pub(crate) fn runs(&self, mut pages: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        core::iter::from_fn(move || {
            let start = self.find(pages.clone(), true)?;
            pages.start = self.find(start..pages.end, false).unwrap_or(pages.end);
            Some(start..pages.start)
        })
    }

    /// The whole of each aligned group of `group` pages that has a member here and none in `barred`.
    pub(super) fn groups_without(&self, barred: &PageSet, group: usize) -> PageSet {
        let mut groups = PageSet::EMPTY;
        for run in self.runs(0..MAX_CELLS) {
            groups.insert(run.start / group * group..run.end.next_multiple_of(group));
        }
        for run in barred.runs(0..MAX_CELLS) {
            groups.remove(run.start / group * group..run.end.next_multiple_of(group));
        }
        groups
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::vec::Vec;

    #[test]
    fn runs_and_groups_cross_words() {
        let (mut set, mut barred) = (PageSet::EMPTY, PageSet::EMPTY);
        set.insert(61..200);
        set.insert(2047..2048);
        set.remove(128..129);
        barred.insert(130..131);
        assert_eq!((set.count(0..2048), set.count(64..64), set.count(100..100)), (139, 0, 0));
        assert_eq!(set.runs(62..2048).collect::<Vec<_>>(), [62..128, 129..200, 2047..2048]);
        let groups = set.groups_without(&barred, 4);
        assert_eq!(groups.runs(0..2048).collect::<Vec<_>>(), [60..128, 132..200, 2044..2048]);
    }
}
