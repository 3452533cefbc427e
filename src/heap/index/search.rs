//! Searching by size, through the lists, the spare and the trees.

use super::Index;
use crate::heap::block::{Free, GRANULE, Links, MIN_INDEXED, Span};
use crate::support::tree::{self, Side};
use core::iter;

impl Index {
    /// The spare, if it holds `size` bytes and has at most `most`.
    #[inline(always)]
    fn spare_within(&self, size: usize, most: usize) -> Option<Free> {
        let own = self.spare_size as usize;
        // SAFETY: a block size is not zero, so the fields are those of a free block.
        (size <= own && own <= most).then(|| unsafe { Free::at(self.spare_start, own) })
    }

    /// The spare, if it holds `size` bytes, a block size, and is known to be the smallest of the large blocks. O(1).
    #[inline(always)]
    pub(crate) fn least_spare(&self, size: usize) -> Option<Free> {
        self.spare_within(size, self.floor as usize)
    }

    /// A smallest large block of at least `size` bytes, a block size. O(log n).
    #[inline(never)]
    fn best_large(&self, size: usize) -> Option<Links> {
        let planted = self.planted_from(size);
        self.spare_within(size, planted.map_or(usize::MAX, Free::size)).or(planted).map(Free::links)
    }

    /// Takes out what [`best_large`](Self::best_large) finds.
    #[inline(always)]
    pub(crate) fn take_large(&mut self, size: usize) -> Option<Span> {
        let best = Free::with_links(self.best_large(size)?);
        let is_least_of_all = size <= self.bound();
        if is_least_of_all {
            self.floor = best.size() as u32;
        }
        // SAFETY: the block is in this index.
        Some(unsafe { self.take(best) })
    }

    /// A smallest block of at least `size` bytes, a block size. O(log n).
    #[inline(always)]
    pub(crate) fn best(&self, size: usize) -> Option<Free> {
        self.best_links(size).filter(|&links| self.damage.admits(links)).map(Free::with_links)
    }

    /// WebAssembly returns no more than one word in a register.
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
    fn best_links(&self, size: usize) -> Option<Links> {
        self.listed_from(size.max(MIN_INDEXED)).map(Free::links).or_else(|| self.best_large(size))
    }

    /// The first of the largest blocks. O(log n).
    pub(crate) fn largest(&self) -> Option<Free> {
        // SAFETY: there is a table, and that is its end.
        let last_bin =
            (self.bands != 0).then(|| unsafe { self.bitmap.last(self.bin_of_band(self.bands as usize)) });
        let binned = last_bin.flatten().and_then(|bin| match self.band_in(bin) {
            Some(band) => {
                tree::outermost(self, self.roots.add(band), Side::Right).map(|node| self.block(node).size())
            }
            None => (bin >= MIN_INDEXED).then_some(bin),
        });
        self.best(binned.max(self.spare().map(Free::size))?)
    }

    /// The block that follows `block`, which is in a bin, among those of its size.
    #[inline(always)]
    pub(super) fn binned_after(&self, block: Free) -> Option<Free> {
        if block.size() < self.bound() {
            return self.listed_after(block);
        }
        let next = tree::next(self, self.link_to(block.links()))?;
        Some(self.block(next)).filter(|next| next.size() == block.size())
    }

    /// The block that follows `block` among those of its size.
    pub(super) fn equal_after(&self, block: Free) -> Option<Free> {
        if self.spare().is_none_or(|spare| spare.start() != block.start()) {
            return self.binned_after(block);
        }
        self.planted_from(block.size()).filter(|next| next.size() == block.size())
    }

    /// Every indexed block of at least `size` bytes.
    pub(crate) fn all_from(&self, size: usize) -> impl Iterator<Item = Free> {
        let after = |&block: &Free| self.equal_after(block).or_else(|| self.best(block.size() + GRANULE));
        iter::successors(self.best(size), after)
    }
}
