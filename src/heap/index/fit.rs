//! Choosing a free block for a request.

use super::Index;
use super::zone::Zone;
use crate::heap::block::{Free, GRANULE, MIN_INDEXED};
use core::hint::select_unpredictable;

/// Which of the free blocks that can hold a request is chosen.
///
/// Free blocks of under 16 bytes, header included, are never chosen (24 with the feature `hardened`).
/// They still merge with their neighbours.
///
/// ```
/// use snugalloc::{Fit, StaticHeap};
/// let heap = StaticHeap::<1024>::new();
/// assert!(heap.allocate_with(core::alloc::Layout::new::<u64>(), Fit::Worst).is_ok());
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Fit {
    /// A smallest one. O(log n). If an alignment above 8 rules that one out, it is a smallest one with
    /// room for any padding, or, if there is none, any that holds the request.
    #[default]
    Best,
    /// The one at the lowest address. O(n).
    First,
    /// The first one that ends after the last block placed by this fit, wrapping around. O(n).
    Next,
    /// A largest one. O(log n) if the largest free block holds the request.
    Worst,
}

/// What a search of O(log n) finds.
enum Probe {
    Found(Free),
    /// The best fit is misaligned, and no block has room for any padding. One may still lie just right.
    Misaligned,
    NoRoom,
}

impl Index {
    /// The best fit for `size` bytes if it holds them at `align`, or else the best that must.
    #[inline(always)]
    fn probe(&self, size: usize, align: usize) -> Probe {
        let mut wanted = size;
        loop {
            match self.best(wanted) {
                Some(best) if best.can_pad(size, align) => return Probe::Found(best),
                // A layout leaves room for its alignment, so the sum does not overflow.
                Some(_) => wanted = size + (align - GRANULE),
                None if wanted == size => return Probe::NoRoom,
                None => return Probe::Misaligned,
            }
        }
    }

    /// What [`probe`](Self::probe) finds, if the lists have both of its candidates. `align` is above the granule.
    /// O(1).
    #[inline(always)]
    pub(crate) fn listed_fit(&self, size: usize, align: usize) -> Option<Free> {
        let best = self.listed_from(size.max(MIN_INDEXED))?;
        let roomy = self.listed_from(size + (align - GRANULE))?;
        Some(select_unpredictable(best.can_pad(size, align), best, roomy))
    }
}

impl Zone {
    /// Every free block that holds `size` bytes at `align`. `self` is the home zone, here and below.
    fn candidates(&self, size: usize, align: usize) -> impl Iterator<Item = Free> {
        self.indexes()
            .flat_map(move |index| index.all_from(size))
            .filter(move |block| block.holds(size, align))
    }

    /// The best that any index finds.
    #[inline(always)]
    fn probe(&self, size: usize, align: usize) -> Probe {
        if self.is_alone() { self.index.probe(size, align) } else { self.probe_each(size, align) }
    }

    #[cold]
    fn probe_each(&self, size: usize, align: usize) -> Probe {
        let rank = |probe: &Probe| match probe {
            Probe::Found(block) => block.size(),
            Probe::Misaligned => usize::MAX - 1,
            Probe::NoRoom => usize::MAX,
        };
        self.indexes().map(|index| index.probe(size, align)).min_by_key(rank).unwrap_or(Probe::NoRoom)
    }

    /// The block that best fit is about to cut from.
    #[inline(always)]
    pub(crate) fn best_fit(&mut self, size: usize, align: usize) -> Option<Free> {
        match self.probe(size, align) {
            Probe::Found(block) => Some(block),
            Probe::Misaligned => self.find_aligned(size, align),
            Probe::NoRoom => None,
        }
    }

    pub(crate) fn largest(&self) -> Option<Free> {
        self.indexes().filter_map(Index::largest).max_by_key(|block| block.size())
    }

    /// `rover` is where the last block placed by next fit ended.
    pub(crate) fn choose(&self, size: usize, align: usize, fit: Fit, rover: usize) -> Option<Free> {
        let all = self.candidates(size, align);
        match fit {
            Fit::Best => match self.probe(size, align) {
                Probe::Found(block) => Some(block),
                Probe::Misaligned => self.peek_aligned(size, align),
                Probe::NoRoom => None,
            },
            Fit::First | Fit::Next => {
                let rover = if fit == Fit::Next { rover } else { 0 };
                // Often it is what the last cut left, and nothing can come before that.
                let is_next =
                    |block: &Free| (block.start()..block.end()).contains(&rover) && block.holds(size, align);
                let nearest = || all.min_by_key(|block| (block.end() <= rover, block.start()));
                self.index.spare().filter(is_next).or_else(nearest)
            }
            Fit::Worst => self
                .largest()
                .filter(|block| block.holds(size, align))
                .or_else(|| all.max_by_key(|b| b.size())),
        }
    }
}
