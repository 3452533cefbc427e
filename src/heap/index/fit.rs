//! Choosing a free block for a request.

use super::Index;
use super::aligned::{AlignedSearch, HOLES_IN_A_STEP, Step};
use super::round::Round;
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

impl Index {
    /// The best fit for `size` bytes if it holds them at `align`, or else the best that must. If there is neither, a block
    /// may still lie just right.
    #[inline(always)]
    fn probe(&self, size: usize, align: usize) -> Option<Free> {
        let mut wanted = size;
        loop {
            let best = self.best(wanted)?;
            if best.can_pad(size, align) {
                return Some(best);
            }
            // A layout leaves room for its alignment, so the sum does not overflow.
            wanted = size + (align - GRANULE);
        }
    }

    /// What [`probe`](Self::probe) finds, if that is in a list. Otherwise it gives the size from which that searches the large
    /// blocks. `align` is above the granule. O(1).
    #[inline(always)]
    pub(crate) fn listed_fit(&self, size: usize, align: usize) -> Result<Free, usize> {
        let best = self.listed_from(size.max(MIN_INDEXED)).ok_or(size)?;
        let with_any_padding = size + (align - GRANULE);
        match self.listed_from(with_any_padding) {
            Some(roomy) => Ok(select_unpredictable(best.can_pad(size, align), best, roomy)),
            None if best.can_pad(size, align) => Ok(best),
            None => Err(with_any_padding),
        }
    }
}

impl Zone {
    /// The best that any index finds in O(log n). `self` is the home zone, here and below.
    #[inline(always)]
    pub(crate) fn probe(&self, size: usize, align: usize) -> Option<Free> {
        if self.is_alone() { self.index.probe(size, align) } else { self.probe_each(size, align) }
    }

    #[cold]
    fn probe_each(&self, size: usize, align: usize) -> Option<Free> {
        self.indexes().filter_map(|index| index.probe(size, align)).min_by_key(|block| block.size())
    }

    pub(crate) fn largest(&self) -> Option<Free> {
        self.indexes().filter_map(Index::largest).max_by_key(|block| block.size())
    }
}

enum Stage {
    Begin,
    Aligned(AlignedSearch),
    Scan(Round),
}

/// The search for the block that a fit chooses, in steps of O(log n). The heap must not change between two.
pub(crate) struct Choice {
    size: usize,
    align: usize,
    fit: Fit,
    stage: Stage,
    chosen: Option<Free>,
}

impl Choice {
    pub(crate) fn new(size: usize, align: usize, fit: Fit) -> Self {
        Choice { size, align, fit, stage: Stage::Begin, chosen: None }
    }

    /// The same search, with a block that the caller has already `chosen` for it.
    #[cfg(has_os)]
    pub(crate) fn ending_in(self, chosen: Option<Free>) -> Self {
        Choice { chosen, ..self }
    }

    /// The block, once the last step is done.
    pub(crate) fn chosen(&self) -> Option<Free> {
        self.chosen
    }

    /// Tells whether it was the last. `rover` is where the last block placed by next fit ended.
    pub(crate) fn step(&mut self, home: &Zone, rover: usize) -> bool {
        let (size, align, fit) = (self.size, self.align, self.fit);
        let rover = if fit == Fit::Next { rover } else { 0 };
        match &mut self.stage {
            Stage::Begin => {
                let at_once = match fit {
                    Fit::Best => home.probe(size, align),
                    Fit::Worst => home.largest(),
                    // Often it is what the last cut left, and nothing can come before that.
                    Fit::First | Fit::Next => {
                        home.index.spare().filter(|spare| (spare.start()..spare.end()).contains(&rover))
                    }
                };
                self.chosen = at_once.filter(|block| block.holds(size, align));
                self.stage = match fit {
                    Fit::Best => Stage::Aligned(AlignedSearch::new(size, align)),
                    _ => Stage::Scan(Round::new(size, usize::MAX)),
                };
                self.chosen.is_some()
            }
            Stage::Aligned(search) => match search.peek(home) {
                Step::Found(block) => self.chosen.replace(block).is_none(),
                Step::Unfinished => false,
                Step::Finished => true,
            },
            Stage::Scan(round) => {
                let is_better = |block: Free, than: Free| match fit {
                    Fit::Worst => block.size() >= than.size(),
                    _ => (block.end() <= rover, block.start()) < (than.end() <= rover, than.start()),
                };
                for _ in 0..HOLES_IN_A_STEP {
                    let Some(block) = round.next(home, size) else { return true };
                    if block.can_pad(size, align) && self.chosen.is_none_or(|chosen| is_better(block, chosen))
                    {
                        self.chosen = Some(block);
                    }
                    if round.fills_a_step() {
                        break;
                    }
                }
                false
            }
        }
    }
}
