//! What `check` reports.

use core::error::Error;
use core::fmt;

/// A fault and its address, as a check first finds them.
pub(crate) type Finding = (Fault, usize);

/// The kind of damage that `check` found.
///
/// ```
/// assert_eq!(snugalloc::Fault::Footer.to_string(), "a free block's footer differs from its header");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Fault {
    /// The record at the front of a region is damaged.
    Region,
    /// A header has a size of zero, or flags that cannot be.
    Header,
    /// A block runs past the end of its region, or the mark at that end is damaged.
    Bounds,
    /// A free block's footer differs from its header.
    Footer,
    /// A header is wrong about the block before it, or two free blocks are neighbours.
    Neighbour,
    /// A link of a free list is misaligned, wild or not mutual.
    List,
    /// The tree has a misaligned or wild link, or breaks its order or its colours.
    Tree,
    /// The index's table is damaged, or the index does not hold exactly the free blocks.
    Index,
    /// A running total differs from what the blocks add up to.
    Totals,
    /// A slab's record or a page table differs from the blocks that it describes.
    Page,
    /// Bytes after a used block were overwritten. Needs the feature `hardened`.
    Overrun,
    /// Free memory was overwritten. Needs the feature `hardened`.
    WriteAfterFree,
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Region => "a region's record is damaged",
            Self::Header => "a block's header is damaged",
            Self::Bounds => "a block or an end mark is out of its region's bounds",
            Self::Footer => "a free block's footer differs from its header",
            Self::Neighbour => "a header disagrees with the block before it",
            Self::List => "a free-list link is damaged",
            Self::Tree => "the tree of free blocks is damaged",
            Self::Index => "the index differs from the free blocks",
            Self::Totals => "the running totals differ from the blocks",
            Self::Page => "a page's descriptor is damaged",
            Self::Overrun => "a block was overrun",
            Self::WriteAfterFree => "free memory was written to",
        })
    }
}

/// The first damage that `check` found, and where.
///
/// ```
/// let heap = snugalloc::StaticHeap::<1024>::new();
/// let block = heap.c_malloc(8).unwrap();
/// let header = std::ptr::with_exposed_provenance_mut::<u32>(block.addr().get() - 4);
/// // SAFETY: the word is in the heap, and nothing is allocated or freed afterwards.
/// unsafe { header.write(0) };
/// let corruption = heap.check().unwrap_err();
/// assert_eq!((corruption.fault, corruption.address), (snugalloc::Fault::Header, header.addr()));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Corruption {
    /// What is wrong.
    pub fault: Fault,
    /// Where, counted as a [`Block`](crate::Block)'s offset is. Zero for a fault that has no place. In a
    /// `SnugAlloc` it counts from the start of the fault's chunk.
    pub offset: usize,
    /// The address of the same place.
    pub address: usize,
}

impl fmt::Display for Corruption {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} at offset {} (address {:#x})", self.fault, self.offset, self.address)
    }
}

impl Error for Corruption {}
