//! A copy of what every page and small block is, for snapshots.

use super::ranges::Use;
use crate::hosted::SnugAlloc;
use crate::hosted::common::size_class::{COUNT, Class};
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::small::slab::Slab;
use crate::os::{MapError, MappedVec};
use crate::support::block_info::Region;
use crate::support::stats::Stats;
use core::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum BlockState {
    Used,
    Free,
    Cached,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RangeKind {
    Metadata,
    Free,
    /// The states of its blocks are `count` entries of the map's, from `first`.
    Slab {
        block_size: usize,
        first: usize,
        count: usize,
    },
    Run,
    Mapping,
}

/// Pages that belong together.
#[derive(Clone, Copy)]
pub(crate) struct PageRange {
    pub(crate) offset: usize,
    pub(crate) address: usize,
    pub(crate) size: usize,
    pub(crate) kind: RangeKind,
}

/// Regions and ranges are in address order.
#[derive(Default)]
pub(crate) struct PageMap {
    pub(crate) regions: MappedVec<Region>,
    pub(crate) ranges: MappedVec<PageRange>,
    pub(crate) states: MappedVec<BlockState>,
    pub(crate) stats: Stats,
}

impl PageMap {
    fn of(locks: &AllLocks) -> Result<Self, MapError> {
        let regions =
            locks.regions().map(|bytes| Region { offset: 0, address: bytes.start, size: bytes.len() });
        let mut map = PageMap { regions: MappedVec::collect(regions)?, ..Self::default() };
        for (bytes, used_for) in locks.ranges() {
            let kind = match used_for {
                Use::Metadata => RangeKind::Metadata,
                Use::Free => RangeKind::Free,
                Use::Slab(class, slab) => map.add_states(class, slab)?,
                Use::Run => RangeKind::Run,
                Use::Mapping => RangeKind::Mapping,
            };
            map.ranges.push(PageRange { offset: 0, address: bytes.start, size: bytes.len(), kind })?;
        }
        map.lay_end_to_end();
        // The caches are read once, so that the statistics agree with the blocks.
        let mut cached = [0; COUNT];
        for (class, slots) in locks.stacks() {
            cached[class.index()] +=
                slots.iter().filter(|slot| map.mark_cached(slot.load(Relaxed), class)).count();
        }
        Ok(PageMap { stats: locks.sum(cached), ..map })
    }

    fn add_states(&mut self, class: Class, slab: Slab) -> Result<RangeKind, MapError> {
        let (first, count) = (self.states.len(), class.blocks());
        let state = |block| if slab.is_free(class, block) { BlockState::Free } else { BlockState::Used };
        (0..count).try_for_each(|block| self.states.push(state(block)))?;
        Ok(RangeKind::Slab { block_size: class.size(), first, count })
    }

    fn lay_end_to_end(&mut self) {
        self.regions.sort_unstable_by_key(|region| region.address);
        self.ranges.sort_unstable_by_key(|range| range.address);
        let (mut regions, mut ranges) = (0, 0);
        self.regions
            .iter_mut()
            .for_each(|region| (region.offset, regions) = (regions, regions + region.size));
        self.ranges.iter_mut().for_each(|range| (range.offset, ranges) = (ranges, ranges + range.size));
    }

    /// Tells whether it did: `address` was read from a cache in use, so it may be stale.
    fn mark_cached(&mut self, address: usize, class: Class) -> bool {
        let range = self.ranges[..self.ranges.partition_point(|range| range.address <= address)].last();
        if let Some(&PageRange { address: start, kind: RangeKind::Slab { block_size, first, count }, .. }) =
            range
            && block_size == class.size()
            && let Some(state @ BlockState::Used) =
                self.states[first..first + count].get_mut((address - start) / block_size)
        {
            *state = BlockState::Cached;
            return true;
        }
        false
    }
}

impl SnugAlloc {
    /// Runs `work`, which must not allocate, while every lock is still held.
    pub(crate) fn with_page_map<T>(
        &self,
        work: impl FnOnce(PageMap) -> Result<T, MapError>,
    ) -> Result<T, MapError> {
        let locks = self.lock_all();
        work(locks.as_ref().map_or(Ok(PageMap::default()), PageMap::of)?)
    }
}
