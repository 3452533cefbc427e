//! A heap's map, copied out of the heap.

use super::json::Json;
use super::{Picture, files, listing};
use crate::heap::{Block, Heap, Region, Stats};
use crate::hosted::{BlockState, PageMap, Span, SpanKind};
use crate::os::{MapError, Table};
use core::error::Error;
use core::{fmt, ptr};
use std::fs::File;
use std::io;
use std::path::Path;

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
    /// A fixed heap has regions and statistics here, and no spans.
    pub(super) map: PageMap,
    /// The blocks of a fixed heap.
    blocks: Table<Block>,
    /// In address order.
    fronts: Table<Front>,
}

impl Snapshot {
    /// # Safety
    /// With `read_bytes`, as for `snapshot_with_bytes`.
    pub(super) unsafe fn of_heap(heap: &Heap, read_bytes: bool) -> Result<Self, MapError> {
        let map =
            PageMap { regions: Table::collect(heap.regions())?, stats: heap.stats(), ..PageMap::default() };
        // SAFETY: the caller's promise.
        unsafe {
            Snapshot { map, blocks: Table::collect(heap.blocks())?, fronts: Table::default() }
                .with_fronts(read_bytes)
        }
    }

    /// # Safety
    /// As for [`of_heap`](Self::of_heap), and the allocator is still locked.
    pub(super) unsafe fn of_pages(map: PageMap, read_bytes: bool) -> Result<Self, MapError> {
        let mut snapshot = Snapshot { map, blocks: Table::default(), fronts: Table::default() };
        // The caches were read twice, so the figures are made to agree with the blocks.
        let Stats { total_bytes, peak_used_bytes, largest_free_block, longest_run, .. } = snapshot.map.stats;
        let mut stats = Stats::of_empty(total_bytes, peak_used_bytes);
        snapshot.blocks().for_each(|block| stats.count(block));
        snapshot.map.stats = Stats { largest_free_block, longest_run, ..stats };
        // SAFETY: the caller's promise.
        unsafe { snapshot.with_fronts(read_bytes) }
    }

    /// # Safety
    /// With `read_bytes`, the used blocks are still mapped, and their first bytes may be read.
    unsafe fn with_fronts(self, read_bytes: bool) -> Result<Self, MapError> {
        let used = self.blocks().take_while(|_| read_bytes).filter(|block| !block.is_free);
        let fronts = Table::collect(used.map(|block| {
            let mut front = Front { address: block.address, bytes: [0; 16], len: block.size.min(16) };
            for (place, byte) in front.bytes[..front.len].iter_mut().enumerate() {
                // SAFETY: the caller's promise.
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
        let mut order = Table::collect(0..blocks.len()).map_err(SnapshotError::NoMemory)?;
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
            stats.count(blocks[index]);
        }
        let blocks =
            Table::collect(order.iter().map(|&index| blocks[index])).map_err(SnapshotError::NoMemory)?;
        // Nothing is known of the heap's own rules, so its largest free block is taken as it stands.
        stats.largest_free_block =
            blocks.iter().filter(|block| block.is_free).map(|block| block.size).max().unwrap_or(0);
        stats.peak_used_bytes = stats.used_bytes;
        Ok(Snapshot { map: PageMap { stats, ..PageMap::default() }, blocks, fronts: Table::default() })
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
        self.blocks.iter().copied().chain(self.map.spans.iter().flat_map(|&span| self.blocks_of(span)))
    }

    /// The size of a span's blocks, and their states.
    pub(super) fn states_of(&self, span: Span) -> (usize, &[BlockState]) {
        match span.kind {
            SpanKind::Metadata => (0, &[]),
            SpanKind::Free => (span.size, &[BlockState::Free]),
            SpanKind::Run | SpanKind::Mapping => (span.size, &[BlockState::Used]),
            SpanKind::Slab { block_size, first, count } => {
                (block_size, &self.map.states[first..first + count])
            }
        }
    }

    pub(super) fn blocks_of(&self, span: Span) -> impl Iterator<Item = Block> {
        let (size, states) = self.states_of(span);
        states.iter().enumerate().map(move |(number, &state)| Block {
            address: span.address + number * size,
            ..Block::new(span.offset + number * size, size, 0, state != BlockState::Used)
        })
    }

    pub(super) fn front_of(&self, block: Block) -> Option<Front> {
        self.fronts
            .binary_search_by_key(&block.address, |front| front.address)
            .ok()
            .map(|found| self.fronts[found])
    }

    /// A picture for a terminal: 80 columns and no colour, until it is told otherwise.
    pub fn picture(&self) -> Picture<'_> {
        Picture::new(self)
    }

    /// A line for each block, between the heap's address and its totals.
    #[must_use]
    pub fn log(&self) -> impl fmt::Display {
        fmt::from_fn(|out| listing::write_log(self, out))
    }

    /// What each page of a [`SnugAlloc`](crate::SnugAlloc) is. A fixed heap has no pages, and gives its
    /// [`log`](Self::log).
    #[must_use]
    pub fn dump(&self) -> impl fmt::Display {
        fmt::from_fn(|out| {
            if self.map.spans.is_empty() {
                listing::write_log(self, out)
            } else {
                listing::write_pages(self, out)
            }
        })
    }

    /// Adds the [`log`](Self::log) to the end of a file, which is made if it is missing.
    ///
    /// # Errors
    /// The file cannot be opened or written.
    pub fn append_log(&self, path: impl AsRef<Path>) -> io::Result<()> {
        files::write_buffered(&mut File::options().append(true).create(true).open(path)?, self.log())
    }

    /// Writes the snapshot as JSON. It needs no `BufWriter`.
    ///
    /// # Errors
    /// `out` failed.
    pub fn write_json(&self, mut out: impl io::Write) -> io::Result<()> {
        files::write_buffered(&mut out, fmt::from_fn(|out| self.format_json(out)))
    }

    /// Saves the snapshot as JSON. The file is replaced whole or not at all. Its paths are allocated.
    ///
    /// # Errors
    /// The file, or a temporary one beside it, cannot be written.
    pub fn save(&self, path: impl AsRef<Path>) -> io::Result<()> {
        files::replace_file(path.as_ref(), &mut |file| self.write_json(file))
    }

    fn format_json(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        let mut json = Json::begin(out, self.stats().total_bytes)?;
        json.regions(self.regions())?;
        json.blocks(self.blocks().map(|block| (block, self.front_of(block))))?;
        if !self.map.spans.is_empty() {
            json.array("pages", self.map.spans.iter(), |out, &span| {
                let kind = match span.kind {
                    SpanKind::Metadata => "metadata",
                    SpanKind::Free => "free",
                    SpanKind::Slab { .. } => "size_class",
                    SpanKind::Run => "block",
                    SpanKind::Mapping => "mapping",
                };
                write!(out, "\"offset\":{},\"size\":{},\"kind\":\"{kind}\"", span.offset, span.size)?;
                let (SpanKind::Slab { .. }, (size, states)) = (span.kind, self.states_of(span)) else {
                    return Ok(());
                };
                let [free, cached] =
                    [BlockState::Free, BlockState::Cached].map(|state| listing::count(states, state));
                write!(out, ",\"block_size\":{size},\"free_blocks\":{free},\"cached_blocks\":{cached}")
            })?;
        }
        json.end(self.stats(), true)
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
