//! Looking at a heap without changing it.

use super::Heap;
use super::block::{self, Free, HEADER, Header, OVERHEAD, Word};
use super::fit::Fit;
use super::segment::Segment;
use super::stats::Stats;
use core::alloc::Layout;
use core::fmt;
use core::iter::FusedIterator;
use core::marker::PhantomData;

/// One block: a header, then `size` bytes. The blocks of a `SnugAlloc` have no header.
///
/// ```
/// use snugalloc::{Fit, StaticHeap};
/// let heap = StaticHeap::<1024>::new();
/// let block = heap.find(core::alloc::Layout::new::<u64>(), Fit::Best).unwrap();
/// assert!(block.is_free && block.offset + block.header_size + block.size <= 1024);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Block {
    /// Where the header is, with the heap's regions laid end to end in address order.
    pub offset: usize,
    /// The address of the bytes after the header: the pointer that a used block was given out as.
    pub address: usize,
    /// The bytes after the header.
    pub size: usize,
    /// The bytes of the header.
    pub header_size: usize,
    /// Whether the block is free.
    pub is_free: bool,
}

impl Block {
    /// A block of a heap that starts at address zero, such as one read from a file.
    #[must_use]
    pub const fn new(offset: usize, size: usize, header_size: usize, is_free: bool) -> Self {
        Block { offset, address: offset.wrapping_add(header_size), size, header_size, is_free }
    }

    /// The offset just past the block.
    pub(crate) fn end(self) -> usize {
        self.offset + self.header_size + self.size
    }

    pub(super) fn at(start: usize, offset: usize, size: usize, is_free: bool) -> Self {
        Block { offset, address: start + HEADER, size: size - HEADER, header_size: HEADER, is_free }
    }
}

/// A stretch of a heap's memory within which blocks merge: a region, or up to 4 GiB of a longer one.
///
/// ```
/// let mut memory = [0u8; 512];
/// let mut heap = snugalloc::Heap::new();
/// // SAFETY: the array outlives the heap.
/// unsafe { heap.add_region(memory.as_mut_ptr(), 512) }.unwrap();
/// assert_eq!(heap.regions().map(|region| region.size).sum::<usize>(), 512);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Region {
    /// The size of all regions at lower addresses.
    pub offset: usize,
    /// Its first address.
    pub address: usize,
    /// Its length in bytes.
    pub size: usize,
}

/// The blocks of a [`Heap`] in address order, from [`Heap::blocks`].
///
/// ```
/// assert_eq!(snugalloc::Heap::new().blocks().count(), 0);
/// ```
#[derive(Clone)]
pub struct Blocks<'heap> {
    segment: Option<Segment>,
    /// The next block's start.
    start: usize,
    /// The size of the segments already walked.
    passed: usize,
    heap: PhantomData<&'heap Heap>,
}

impl Blocks<'_> {
    fn enter(&mut self, segment: Option<Segment>) {
        self.segment = segment.filter(|segment| segment.is_sealed());
        self.start = self.segment.map_or(0, |segment| segment.blocks().start);
    }
}

impl Iterator for Blocks<'_> {
    type Item = Block;

    fn next(&mut self) -> Option<Block> {
        loop {
            let (segment, start) = (self.segment?, self.start);
            if let Some(header) = segment.block_at(start) {
                self.start += header.size();
                let offset = self.passed + (start - segment.bytes().start);
                return Some(Block::at(start, offset, header.size(), header.is_free()));
            }
            self.passed += segment.bytes().len();
            self.enter(segment.next());
        }
    }
}

impl FusedIterator for Blocks<'_> {}

impl fmt::Debug for Blocks<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_list().entries(self.clone()).finish()
    }
}

impl Heap {
    /// Every block, used or free, in address order. On a damaged heap it skips what it cannot follow.
    #[must_use]
    pub fn blocks(&self) -> Blocks<'_> {
        let mut blocks = Blocks { segment: None, start: 0, passed: 0, heap: PhantomData };
        blocks.enter(self.first);
        blocks
    }

    /// The blocks from the one at `ptr` on, or from the free one before it. Not public API: the program
    /// `snug` reads the effect of each call with it.
    ///
    /// # Safety
    /// `ptr` is the [`Block::address`] of a block, used or free.
    #[doc(hidden)]
    #[must_use]
    pub unsafe fn blocks_around(&self, ptr: usize) -> Blocks<'_> {
        let segment = self.segment_before(ptr);
        // SAFETY: the caller's promise.
        let (header, word) = unsafe { (Header::read(ptr - HEADER), Word::at(ptr - HEADER)) };
        let before = if header.is_free() { None } else { Free::ending_at(word) };
        let passed = segment.map_or(0, |segment| self.offset_of(segment.bytes().start));
        Blocks { segment, start: before.map_or(ptr - HEADER, Free::start), passed, heap: PhantomData }
    }

    /// The heap's regions in address order.
    pub fn regions(&self) -> impl Iterator<Item = Region> {
        Segment::chain(self.first).take_while(|segment| segment.is_sealed()).scan(0, |passed, segment| {
            let region =
                Region { offset: *passed, address: segment.bytes().start, size: segment.bytes().len() };
            *passed += region.size;
            Some(region)
        })
    }

    /// The offset of `address`, or of the end of the regions below it.
    pub(super) fn offset_of(&self, address: usize) -> usize {
        self.regions().map(|region| address.saturating_sub(region.address).min(region.size)).sum()
    }

    /// The free block that [`allocate_with`](Self::allocate_with) would cut from. Nothing changes.
    #[must_use]
    pub fn find(&self, layout: Layout, fit: Fit) -> Option<Block> {
        let free = self.home.choose(block::size_for(layout.size()), layout.align(), fit, self.rover)?;
        Some(Block::at(free.start(), self.offset_of(free.start()), free.size(), true))
    }

    /// [`Stats::used_bytes`] alone. O(1).
    #[must_use]
    pub fn used_bytes(&self) -> usize {
        self.used
    }

    /// [`Stats::peak_used_bytes`] alone. O(1).
    pub(crate) fn peak_used_bytes(&self) -> usize {
        self.peak
    }

    /// [`Stats::largest_free_block`] alone. O(log n).
    #[must_use]
    pub fn largest_free_block(&self) -> usize {
        self.home.largest().map_or(0, |free| free.size() - OVERHEAD)
    }

    /// How the memory is spent. O(blocks): it counts here, so that allocating need not.
    #[must_use]
    pub fn stats(&self) -> Stats {
        let total_bytes = self.regions().map(|region| region.size).sum();
        let mut stats = Stats::of_empty(total_bytes, self.peak);
        self.blocks().for_each(|block| stats.count(block));
        stats
    }
}

impl Stats {
    /// The statistics of a fixed heap before any block is counted.
    pub(crate) fn of_empty(total_bytes: usize, peak_used_bytes: usize) -> Self {
        Stats { total_bytes, overhead_bytes: total_bytes, peak_used_bytes, ..Stats::default() }
    }

    pub(crate) fn count(&mut self, block: Block) {
        self.overhead_bytes = self.overhead_bytes.saturating_sub(block.size);
        if block.is_free {
            self.free_blocks += 1;
            self.free_bytes += block.size;
            if block.size >= block::MIN_INDEXED - HEADER {
                self.largest_free_block = self.largest_free_block.max(block.size - (OVERHEAD - HEADER));
            }
        } else {
            self.used_blocks += 1;
            self.used_bytes += block.size;
        }
    }
}
