//! A copy of what every block is, for snapshots.

use super::page_runs::PageUse;
use super::parts::Part;
use super::spans::{Use, spans};
use crate::hosted::SnugAlloc;
use crate::hosted::arena::block::{GRAIN, HEADER};
use crate::hosted::arena::heap::Tally;
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::large::extent::Extent;
use crate::hosted::small::slab::Cut;
use crate::os::{MapError, MappedVec, memory};
use crate::support::block_info::Region;
use crate::support::resident::Uncompared;
use crate::support::stats::Stats;
use core::ops::Range;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum BlockState {
    Used,
    Free,
    Cached,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RangeKind {
    Metadata,
    /// The end of a chunk or a mapping, which no block has.
    Unused,
    /// One block of an arena. Its header, unless it is a side header, lies just before the range.
    Block {
        size: usize,
        state: BlockState,
    },
    /// A slab, or a piece of one. The states of its blocks are `count` entries of the map's, from `first`.
    Slab {
        block_size: usize,
        first: usize,
        count: usize,
    },
    Mapping,
}

/// Bytes that belong together. Each range reaches to the next.
#[derive(Clone, Copy)]
pub(crate) struct PageRange {
    pub(crate) offset: usize,
    pub(crate) address: usize,
    pub(crate) size: usize,
    pub(crate) kind: RangeKind,
}

/// Resident pages that have one use.
#[derive(Clone, Copy)]
pub(crate) struct ResidentRun {
    pub(crate) offset: usize,
    pub(crate) size: usize,
    pub(crate) used_for: PageUse,
}

/// Regions, ranges and runs are in address order.
#[derive(Default)]
pub(crate) struct PageMap {
    pub(crate) regions: MappedVec<Region>,
    pub(crate) ranges: MappedVec<PageRange>,
    pub(crate) states: MappedVec<BlockState>,
    pub(crate) runs: MappedVec<ResidentRun>,
    pub(crate) stats: Stats,
}

impl PageMap {
    /// The size of a range's blocks, and their states.
    pub(crate) fn states_of(&self, range: PageRange) -> (usize, &[BlockState]) {
        match range.kind {
            RangeKind::Metadata => (0, &[]),
            RangeKind::Unused => (range.size, &[BlockState::Free]),
            RangeKind::Block { size, state: BlockState::Free } => (size, &[BlockState::Free]),
            RangeKind::Block { size, state: BlockState::Used } => (size, &[BlockState::Used]),
            RangeKind::Block { size, state: BlockState::Cached } => (size, &[BlockState::Cached]),
            RangeKind::Mapping => (range.size, &[BlockState::Used]),
            RangeKind::Slab { block_size, first, count } => (block_size, &self.states[first..first + count]),
        }
    }

    fn of(locks: &AllLocks) -> Result<Self, MapError> {
        if let Some(stats) = locks.stats_if_lost() {
            return Ok(PageMap { stats, ..PageMap::default() });
        }
        let (mut map, mut offset) = (PageMap::default(), 0);
        while let Some(part) = locks.part_from(map.regions.last().map_or(0, |last| last.address + 1)) {
            let bytes = part.bytes();
            map.regions.push(Region { offset, address: bytes.start, size: bytes.len() })?;
            let mut added = Ok(());
            part.each_run(&memory::each_run, &mut |run, used_for| {
                if used_for != PageUse::Absent && added.is_ok() {
                    let offset = offset + (run.start - bytes.start);
                    added = map.runs.push(ResidentRun { offset, size: run.len(), used_for });
                }
            });
            added?;
            offset += bytes.len();
            match part {
                Part::Chunk(state) => map.add_chunk(state)?,
                Part::Mapping(extent) => map.add_mapping(extent)?,
            }
        }
        // The caches are read once, so that the statistics agree with the blocks.
        let mut cached = Tally::default();
        locks.each_cached(&mut |_, address| {
            map.mark_cached(address).into_iter().for_each(|size| cached.add(1, size))
        });
        let stats = Stats { resident: Uncompared(Some(locks.instance.resident())), ..locks.sum(cached) };
        Ok(PageMap { stats: Stats { damage: locks.check(None).err().or(stats.damage), ..stats }, ..map })
    }

    /// `bytes` are the next of the last region.
    #[inline(never)]
    fn add(&mut self, bytes: Range<usize>, kind: RangeKind) -> Result<(), MapError> {
        let offset = self.regions.last().map_or(0, |region| region.offset + (bytes.start - region.address));
        let range = PageRange { offset, address: bytes.start, size: bytes.len(), kind };
        if bytes.is_empty() { Ok(()) } else { self.ranges.push(range) }
    }

    /// What lies behind a damaged header shows as metadata.
    fn add_chunk(&mut self, state: &ChunkState) -> Result<(), MapError> {
        let mut end = state.top.min(state.room.start + GRAIN);
        self.add(state.chunk.start()..end, RangeKind::Metadata)?;
        for (mut span, used_for) in spans(state).map_while(Result::ok) {
            let (size, first) = (span.len() - HEADER, self.states.len());
            let kind = match used_for {
                Use::Free => RangeKind::Block { size, state: BlockState::Free },
                Use::Fitted(size) => RangeKind::Block { size, state: BlockState::Used },
                Use::Slab(class, slab, blocks) => {
                    let state = |block| {
                        if slab.is_free(Cut::of(class), block) { BlockState::Free } else { BlockState::Used }
                    };
                    blocks.clone().try_for_each(|block| self.states.push(state(block)))?;
                    let start = slab.block(Cut::of(class), blocks.start).start;
                    self.ranges.last_mut().into_iter().for_each(|before| before.size += start - span.start);
                    span.start = start;
                    RangeKind::Slab { block_size: class.size(), first, count: blocks.len() }
                }
            };
            end = span.end;
            self.add(span, kind)?;
        }
        self.add(end..state.top, RangeKind::Metadata)?;
        self.add(state.top..state.room.end, RangeKind::Unused)
    }

    fn add_mapping(&mut self, extent: Extent) -> Result<(), MapError> {
        let (bytes, border) = (extent.bytes(), extent.start + extent.used);
        self.add(bytes.start..border - extent.capacity(), RangeKind::Metadata)?;
        self.add(border - extent.capacity()..border, RangeKind::Mapping)?;
        self.add(border..bytes.end, RangeKind::Unused)
    }

    /// Gives the block's size, unless it was marked already.
    fn mark_cached(&mut self, address: usize) -> Option<usize> {
        let index = self.ranges.partition_point(|range| range.address <= address).checked_sub(1)?;
        let PageRange { address: start, kind, .. } = &mut self.ranges[index];
        let (size, state) = match kind {
            RangeKind::Block { size, state } => (*size, state),
            &mut RangeKind::Slab { block_size, first, count } => {
                (block_size, self.states[first..first + count].get_mut((address - *start) / block_size)?)
            }
            _ => return None,
        };
        (*state == BlockState::Used).then(|| *state = BlockState::Cached).map(|()| size)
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
