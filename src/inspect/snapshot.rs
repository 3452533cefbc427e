//! A heap's map, copied out of the heap.

use super::resident_map::{ResidentCell, cells_of};
use crate::heap::Heap;
use crate::hosted::{BlockState, PageMap, PageRange, RangeKind, header_before};
use crate::os::{MapError, MappedVec};
use crate::support::block_info::{Block, Region};
use crate::support::resident::{Resident, Uncompared};
use crate::support::stats::Stats;
use core::error::Error;
use core::{fmt, ptr};

/// The first bytes of a block. It displays as hex.
#[derive(Clone, Copy)]
pub(super) struct Front {
    address: usize,
    bytes: [u8; 16],
    len: usize,
}

impl fmt::Display for Front {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = self.bytes[..self.len].iter().enumerate();
        bytes.try_for_each(|(place, byte)| write!(out, "{}{byte:02x}", if place == 0 { "" } else { " " }))
    }
}

/// The blocks of an allocator at one moment, from its `snapshot` method.
///
/// Its memory comes straight from the system, and drawing it allocates nothing.
///
/// ```
/// let heap = snugalloc::StaticHeap::<1024>::new();
/// heap.c_malloc(100)?;
/// let snapshot = heap.snapshot()?;
/// assert_eq!(snapshot.blocks().filter(|block| !block.is_free).count(), 1);
/// println!("{}", snapshot.picture().for_stdout());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Snapshot {
    /// A fixed heap has regions and statistics here, and no ranges.
    pub(super) map: PageMap,
    /// The blocks of a fixed heap.
    blocks: MappedVec<Block>,
    /// In address order.
    fronts: MappedVec<Front>,
    /// A fixed heap has none.
    cells: MappedVec<ResidentCell>,
}

impl Snapshot {
    fn new(map: PageMap, blocks: MappedVec<Block>) -> Self {
        Snapshot { map, blocks, fronts: MappedVec::default(), cells: MappedVec::default() }
    }

    /// # Safety
    /// With `read_bytes`, as for `snapshot_with_bytes`.
    pub(super) unsafe fn of_heap(heap: &Heap, read_bytes: bool) -> Result<Self, MapError> {
        let map = PageMap {
            regions: MappedVec::collect(heap.regions())?,
            stats: Stats { damage: heap.check().err(), ..heap.stats() },
            ..PageMap::default()
        };
        // SAFETY: the heap is borrowed, so its blocks stay mapped. With `read_bytes`, the caller guarantees that the
        // first bytes of the used ones may be read.
        unsafe { Snapshot::new(map, MappedVec::collect(heap.blocks())?).with_fronts(read_bytes) }
    }

    /// # Safety
    /// As for [`of_heap`](Self::of_heap), and the allocator is still locked.
    pub(super) unsafe fn of_pages(map: PageMap, read_bytes: bool) -> Result<Self, MapError> {
        // SAFETY: the caller keeps the allocator locked, so its blocks stay mapped. With `read_bytes`, it also
        // guarantees that the first bytes of the used ones may be read.
        unsafe { Snapshot::new(map, MappedVec::default()).with_fronts(read_bytes) }
    }

    /// The rest of the work for a `SnugAlloc`, which needs no lock.
    pub(super) fn with_cells(self) -> Result<Self, MapError> {
        Ok(Snapshot { cells: cells_of(&self.map)?, ..self })
    }

    /// For one that was read from a file. Not public API, nor is the next: the program `snug` shares them.
    #[doc(hidden)]
    pub fn with_resident(mut self, resident: Resident, cells: &[ResidentCell]) -> Result<Self, MapError> {
        self.map.stats.resident = Uncompared(Some(resident));
        Ok(Snapshot { cells: MappedVec::collect(cells.iter().copied())?, ..self })
    }

    #[doc(hidden)]
    #[must_use]
    pub fn resident_cells(&self) -> &[ResidentCell] {
        &self.cells
    }

    /// # Safety
    /// With `read_bytes`, the used blocks are still mapped, and their first bytes may be read.
    unsafe fn with_fronts(self, read_bytes: bool) -> Result<Self, MapError> {
        let used = self.blocks().take_while(|_| read_bytes).filter(|block| !block.is_free);
        let fronts = MappedVec::collect(used.map(|block| {
            let mut front = Front { address: block.address, bytes: [0; 16], len: block.size.min(16) };
            for (place, byte) in front.bytes[..front.len].iter_mut().enumerate() {
                // SAFETY: this runs only with `read_bytes`, and then the caller guarantees that the block is mapped and
                // that its first bytes may be read.
                *byte = unsafe { ptr::with_exposed_provenance::<u8>(block.address + place).read_volatile() };
            }
            front
        }))?;
        Ok(Snapshot { fronts, ..self })
    }

    /// A snapshot of a heap that is known only by its size and its blocks, which may come in any order.
    ///
    /// # Errors
    /// A block overlaps another or ends past the heap, or the system has no memory.
    pub fn from_blocks(heap_size: usize, blocks: &[Block]) -> Result<Self, SnapshotError> {
        let mut order = MappedVec::collect(0..blocks.len()).map_err(SnapshotError::NoMemory)?;
        order.sort_unstable_by_key(|&index| (blocks[index].offset, index));
        let (mut stats, mut before) = (Stats::of_empty(heap_size, 0), None::<usize>);
        for &index in order.iter() {
            let Block { offset, size, header_size, .. } = blocks[index];
            if offset
                .checked_add(header_size)
                .and_then(|start| start.checked_add(size))
                .is_none_or(|end| end > heap_size)
            {
                return Err(SnapshotError::OutOfBounds { index });
            }
            if let Some(other) = before.replace(index).filter(|&other| blocks[other].end() > offset) {
                return Err(SnapshotError::Overlap { index, other });
            }
            stats.count(1, size, blocks[index].is_free);
        }
        let blocks =
            MappedVec::collect(order.iter().map(|&index| blocks[index])).map_err(SnapshotError::NoMemory)?;
        // Nothing is known of the heap's own rules, so its largest free block is taken as it stands.
        stats.largest_free_block =
            blocks.iter().filter(|block| block.is_free).map(|block| block.size).max().unwrap_or(0);
        stats.peak_used_bytes = stats.used_bytes;
        Ok(Snapshot::new(PageMap { stats, ..PageMap::default() }, blocks))
    }

    /// The statistics at that moment.
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.map.stats
    }

    /// The regions or mappings, in address order.
    pub fn regions(&self) -> impl Iterator<Item = Region> {
        self.map.regions.iter().copied()
    }

    /// Every block in address order. Those in a thread's cache count as free.
    pub fn blocks(&self) -> impl Iterator<Item = Block> {
        let mut place = (0, 0);
        core::iter::from_fn(move || self.next_block(&mut place))
    }

    /// The block at `place`, a range and a number within it, which moves on to the next.
    #[inline(never)]
    fn next_block(&self, (range, number): &mut (usize, usize)) -> Option<Block> {
        *number += 1;
        if self.map.ranges.is_empty() {
            return self.blocks.get(*number - 1).copied();
        }
        loop {
            if let Some(block) = self.block_of(*self.map.ranges.get(*range)?, *number - 1) {
                return Some(block);
            }
            (*range, *number) = (*range + 1, 1);
        }
    }

    fn block_of(&self, range: PageRange, number: usize) -> Option<Block> {
        let (size, states) = self.map.states_of(range);
        let header =
            if matches!(range.kind, RangeKind::Block { .. }) { header_before(range.address) } else { 0 };
        states.get(number).map(|&state| Block {
            address: range.address + number * size,
            ..Block::new(range.offset + number * size - header, size, header, state != BlockState::Used)
        })
    }

    pub(super) fn blocks_of(&self, range: PageRange) -> impl Iterator<Item = Block> {
        (0..).map_while(move |number| self.block_of(range, number))
    }

    pub(super) fn front_of(&self, block: Block) -> Option<Front> {
        self.fronts
            .binary_search_by_key(&block.address, |front| front.address)
            .ok()
            .map(|found| self.fronts[found])
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Snapshot").field("stats", &self.stats()).finish_non_exhaustive()
    }
}

/// Why [`Snapshot::from_blocks`] refused its blocks. Indexes are places in the slice that it was given.
///
/// ```
/// use snugalloc::Block;
/// use snugalloc::inspect::{Snapshot, SnapshotError};
/// let refusal = Snapshot::from_blocks(100, &[Block::new(0, 50, 4, true), Block::new(40, 8, 4, false)]);
/// assert!(matches!(refusal, Err(SnapshotError::Overlap { index: 1, other: 0, .. })));
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum SnapshotError {
    /// A block starts before another ends.
    #[non_exhaustive]
    Overlap {
        /// The block at the higher offset.
        index: usize,
        /// The one at the lower offset.
        other: usize,
    },
    /// A block ends past the heap.
    #[non_exhaustive]
    OutOfBounds {
        /// That block.
        index: usize,
    },
    /// The system has no memory for the copy.
    NoMemory(MapError),
}

impl fmt::Display for SnapshotError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Overlap { index, other } => write!(out, "block {index} overlaps block {other}"),
            Self::OutOfBounds { index } => write!(out, "block {index} ends past the end of the heap"),
            Self::NoMemory(error) => error.fmt(out),
        }
    }
}

impl Error for SnapshotError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        if let Self::NoMemory(error) = self { error.source() } else { None }
    }
}
