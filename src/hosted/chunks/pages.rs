//! The page table of one chunk.
//!
//! A page is *taken* if a block or a free block's fields have a byte in it. Any other is *dirty* if it may still be
//! resident, and otherwise *clean*: it reads as zero, once it is committed.

use super::chunk::{CHUNK, PAGE_WORD, page};
use core::ops::Range;

const BITS: usize = u64::BITS as usize;
/// The pages of a *long* run. From there on, a purge spends more time on the pages than on its system call.
pub(super) const LONG_RUN: usize = 16;

/// A bit for each of 64 pages. All zeros is 64 clean pages.
///
/// Invariants: no page is both taken and dirty, and only dirty ones are stale, refused or withheld.
#[derive(Clone, Copy)]
pub(crate) struct PageWord {
    pub(crate) taken: u64,
    pub(crate) dirty: u64,
    /// The dirty pages that were already dirty at the last purge of stale pages.
    pub(super) stale: u64,
    /// The dirty pages that the system would not take back.
    pub(crate) refused: u64,
    /// The dirty pages that are going back to the system while the arena's lock is open. No block may take them.
    pub(crate) withheld: u64,
}
const _: () = assert!(size_of::<PageWord>() == PAGE_WORD);

impl PageWord {
    pub(crate) fn clean(&self) -> u64 {
        !(self.taken | self.dirty)
    }

    /// Whether the pages of `mask` are all dirty, and none has been refused.
    #[inline(always)]
    pub(super) fn is_reusable(&self, mask: u64) -> bool {
        self.dirty & !self.refused & mask == mask
    }

    /// Takes such pages.
    #[inline(always)]
    pub(super) fn reuse(&mut self, mask: u64) {
        (self.taken, self.dirty, self.stale) = (self.taken | mask, self.dirty & !mask, self.stale & !mask);
    }

    /// Whether the word has a long run of dirty pages.
    #[inline(always)]
    pub(super) fn has_long_run(&self) -> bool {
        (0..LONG_RUN.ilog2()).fold(self.dirty, |starts, doubling| starts & starts >> (1 << doubling)) != 0
    }

    pub(crate) fn is_sound(&self) -> bool {
        self.taken & self.dirty == 0 && (self.stale | self.refused | self.withheld) & !self.dirty == 0
    }
}

/// The number of bytes in the pages of `bits`. Few processors of the default targets can count bits at once, and
/// most ranges have no page of a kind.
#[inline(always)]
pub(super) fn bytes_of(bits: u64) -> usize {
    if bits == 0 { 0 } else { bits.count_ones() as usize * page() }
}

/// Each word that the pages of `bytes` touch, and their bits in it. `bytes` are whole pages of one chunk.
#[inline(always)]
pub(super) fn masks(bytes: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    let (first, end) = (bytes.start % CHUNK / page(), bytes.start % CHUNK / page() + bytes.len() / page());
    (first / BITS..if first < end { end.div_ceil(BITS) } else { 0 }).map(move |word| {
        let low = u64::MAX << first.saturating_sub(word * BITS);
        (word, low & u64::MAX >> ((word + 1) * BITS).saturating_sub(end))
    })
}

/// The numbers of the first and the last page of a range. It gives what [`masks`] does, in fewer instructions.
#[derive(Clone, Copy)]
pub(super) struct PageBits(usize, usize);

impl PageBits {
    /// `bytes` is not empty.
    #[inline(always)]
    pub(super) fn of(bytes: &Range<usize>) -> Self {
        let page = page();
        PageBits(bytes.start % CHUNK / page, (bytes.end - 1) % CHUNK / page)
    }

    /// The bits of the first word from the first page on, and those of the last word up to the last page.
    #[inline(always)]
    fn ends(self) -> (u64, u64) {
        (u64::MAX << (self.0 % BITS), u64::MAX >> (BITS - 1 - self.1 % BITS))
    }

    /// The word of the pages and their bits, if they all lie in one.
    #[inline(always)]
    pub(super) fn only_word(self, words: &mut [PageWord]) -> Option<(&mut PageWord, u64)> {
        let word = words.get_mut(self.0 / BITS).filter(|_| self.0 / BITS == self.1 / BITS)?;
        Some((word, self.ends().0 & self.ends().1))
    }

    #[inline(always)]
    pub(super) fn each_word(self, words: &mut [PageWord], mut change: impl FnMut(&mut PageWord, u64)) {
        let (mut number, (mut mask, last_mask)) = (self.0 / BITS, self.ends());
        while let Some(word) = words.get_mut(number) {
            if number == self.1 / BITS {
                return change(word, mask & last_mask);
            }
            change(word, mask);
            (number, mask) = (number + 1, u64::MAX);
        }
    }
}

/// Each method takes whole pages of the table's chunk, by their addresses, and a choice of a word's pages.
#[repr(transparent)]
pub(crate) struct PageTable(pub(super) [PageWord]);

impl PageTable {
    /// The bytes of the chosen pages.
    #[inline(never)]
    pub(crate) fn count(&self, bytes: Range<usize>, choose: &dyn Fn(&PageWord) -> u64) -> usize {
        masks(bytes).map(|(word, mask)| bytes_of(choose(&self.0[word]) & mask)).sum()
    }

    #[inline(never)]
    fn find(&self, bytes: Range<usize>, choose: &dyn Fn(&PageWord) -> u64) -> Option<usize> {
        masks(bytes.clone()).find_map(|(word, mask)| {
            let found = choose(&self.0[word]) & mask;
            (found != 0).then(|| {
                bytes.start / CHUNK * CHUNK + (word * BITS + found.trailing_zeros() as usize) * page()
            })
        })
    }

    /// The first run of chosen pages.
    pub(crate) fn first_run(
        &self,
        bytes: Range<usize>,
        choose: &dyn Fn(&PageWord) -> u64,
    ) -> Option<Range<usize>> {
        let start = self.find(bytes.clone(), choose)?;
        Some(start..self.find(start..bytes.end, &|word| !choose(word)).unwrap_or(bytes.end))
    }

    pub(crate) fn runs(
        &self,
        mut bytes: Range<usize>,
        choose: impl Fn(&PageWord) -> u64,
    ) -> impl Iterator<Item = Range<usize>> {
        core::iter::from_fn(move || {
            self.first_run(bytes.clone(), &choose).inspect(|run| bytes.start = run.end)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::vec::Vec;

    #[test]
    fn runs_and_counts_cross_words() {
        assert_eq!(crate::os::memory::page_size(), page());
        let pages = |pages: Range<usize>| 3 * CHUNK + pages.start * page()..3 * CHUNK + pages.end * page();
        let mut words = [PageWord { taken: 0, dirty: 0, stale: 0, refused: 0, withheld: 0 }; 128];
        for run in [61..128, 129..200, 511..512] {
            masks(pages(run)).for_each(|(word, mask)| words[word].dirty |= mask);
        }
        // SAFETY: the type is a transparent wrapper.
        let table = unsafe { &*(&raw const words[..] as *const PageTable) };
        let counts =
            [0..512, 64..64, 100..100].map(|range| table.count(pages(range), &|word| word.dirty) / page());
        assert_eq!(counts, [139, 0, 0]);
        let runs: Vec<_> = table.runs(pages(62..512), |word| word.dirty).collect();
        assert_eq!(runs, [62..128, 129..200, 511..512].map(pages));
    }
}
