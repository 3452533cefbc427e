//! Searching by size, through the lists, the spare and the trees.

use super::Index;
use super::link::Link;
use crate::heap::block::{Free, GRANULE, Links, MIN_INDEXED, Span};
use crate::support::tree::{self, Side};

impl Index {
    /// The spare, if it holds `size` bytes, a block size, and is known to be the smallest of the large blocks. O(1).
    #[inline(always)]
    pub(crate) fn least_spare(&self, size: usize) -> Option<Free> {
        let own = self.spare_size as usize;
        // SAFETY: a block size is not zero, so the fields are those of a free block.
        (size <= own && self.spare_size <= self.floor).then(|| unsafe { Free::at(self.spare_start(), own) })
    }

    /// A smallest large block of at least `size` bytes, a block size. O(log n).
    #[inline(never)]
    fn best_large(&self, size: usize) -> Option<Links> {
        self.best_beside::<true>(size, self.spare_size as usize)
    }

    /// The first of the smallest blocks of at least `size` bytes, a block size, if the spare has `spare_size`. Zero leaves it out.
    /// If `SKIPS_LISTS`, the caller knows that they have none. O(log n).
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
    fn best_beside<const SKIPS_LISTS: bool>(&self, size: usize, spare_size: usize) -> Option<Links> {
        let binned = self.binned_from::<SKIPS_LISTS>(size).map(|node| self.follow(node));
        if size <= spare_size && binned.is_none_or(|binned| !binned.header().is_smaller_than(spare_size)) {
            // SAFETY: a block size is not zero, so there is a spare.
            return Some(unsafe { Links::at(self.spare_start()) });
        }
        binned
    }

    /// Makes the floor exact, so that [`least_spare`](Self::least_spare) knows more. O(log n).
    #[inline(always)]
    pub(crate) fn raise_floor(&mut self) {
        let least = self.binned_from::<true>(GRANULE);
        self.floor = least.map_or(u32::MAX, |least| self.block(least).size() as u32);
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
        self.admitted(self.best_links(size)?)
    }

    /// The block that has these `links`, unless a hardened build finds it damaged.
    #[inline(always)]
    pub(super) fn admitted(&self, links: Links) -> Option<Free> {
        self.damage.admits(links).then(|| Free::with_links(links))
    }

    #[inline(always)]
    fn best_links(&self, size: usize) -> Option<Links> {
        if cfg!(favours_size) {
            return self.best_beside::<false>(size, self.spare_size as usize);
        }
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

    /// The block that follows the one with these `links` among those of its size. O(log n).
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline)]
    pub(super) fn equal_after(&self, links: Links) -> Option<Link> {
        let size = links.header().size();
        if size < self.bound() {
            return self.listed_after(links);
        }
        let is_spare = links.start() == self.spare_start();
        let next = if is_spare {
            self.best_beside::<false>(size, 0).map(|next| self.link_to(next))
        } else {
            tree::next(self, self.link_to(links))
        };
        next.filter(|&next| self.block(next).size() == size)
    }
}
