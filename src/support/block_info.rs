//! What a walk or a snapshot tells of one block, and of one region.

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
