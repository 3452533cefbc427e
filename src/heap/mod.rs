//! The core: an exact best-fit heap over memory that it is given. It owns that memory, takes no lock, and touches
//! `support` alone.
//!
//! This file has the heap's fields. `block`, `index` and `segment` lie below them, and know nothing of a `Heap`.

pub(crate) mod access;
pub(crate) mod api;
mod block;
pub(crate) mod calls;
mod check;
#[cfg(has_os)]
mod chosen;
#[cfg(test)]
mod cost_tests;
#[cfg(test)]
mod damage_tests;
mod error;
mod failures;
mod guard;
mod index;
#[cfg(test)]
mod interrupt_tests;
mod ops;
mod region;
mod segment;
#[cfg(test)]
mod table_tests;
#[cfg(test)]
mod test_rng;
mod usage;
mod walk;

pub(crate) use check::Check;
pub use error::{AllocError, RegionError};
#[cfg(feature = "failures")]
pub use failures::Failures;
pub(crate) use guard::CHECKS_POINTERS;
pub use index::fit::Fit;
pub(crate) use index::pending::{DEFERS, SHARES_SEARCH};
pub(crate) use ops::LastResort;
pub(crate) use region::Addition;
pub use walk::Blocks;
pub(crate) use walk::{Batch, Bookmarks, Count, Filled, Finder, Walk};

use core::fmt;
use failures::Tally;
use index::zone::Zone;
use ops::SharedSearch;
use segment::Segment;
use usage::Usage;

/// An exact best-fit heap over the regions it is given, with no lock.
///
/// A block costs a 4-byte header and is rounded up to 8 bytes. Free neighbours merge at once. The value
/// holds no pointer to itself, so it may be moved while in use. In the costs given, n is the number of
/// free blocks.
///
/// ```
/// use core::alloc::Layout;
///
/// let mut memory = [0u8; 4096];
/// let mut heap = snugalloc::Heap::new();
/// // SAFETY: the array outlives the heap, and nothing else uses it.
/// unsafe { heap.add_region(memory.as_mut_ptr(), memory.len()) }?;
///
/// let layout = Layout::new::<[u32; 25]>();
/// let block = heap.allocate(layout)?;
/// assert_eq!(heap.stats().used_blocks, 1);
/// // SAFETY: the block is live and has this layout.
/// unsafe { heap.deallocate(block, layout) };
/// heap.check()?;
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
#[repr(C)] // The index comes first, so that its address is the heap's.
pub struct Heap {
    home: Zone,
    usage: Usage,
    /// The lowest segment.
    first: Option<Segment>,
    /// The segment added last: a search for a higher address starts there.
    newest: Option<Segment>,
    /// Where the last block placed by next fit ended.
    rover: usize,
    search: SharedSearch,
    failures: Tally,
}

// SAFETY: the pointers lead only into regions that the heap has to itself, and none is tied to a thread.
unsafe impl Send for Heap {}

impl Heap {
    /// The most that a block takes beside its caller's bytes.
    pub(crate) const BLOCK_OVERHEAD: usize = block::size_for(0) + block::GRANULE;

    /// A heap with no memory: every allocation fails until a region is added.
    #[must_use]
    pub const fn new() -> Self {
        Heap {
            home: Zone::new(index::Index::empty(index::link::Base::NONE), None),
            usage: Usage::ZERO,
            first: None,
            newest: None,
            rover: 0,
            search: SharedSearch::NONE,
            failures: Tally::ZERO,
        }
    }

    /// The first address of the lowest region, rounded up to 8.
    #[inline]
    pub(crate) fn start(&self) -> Option<usize> {
        self.first.map(Segment::address)
    }

    /// The last segment that starts below `address`.
    fn segment_before(&self, address: usize) -> Option<Segment> {
        let is_below = |segment: &Segment| segment.bytes().start < address;
        Segment::chain(self.newest.filter(is_below).or(self.first)).take_while(is_below).last()
    }
}

impl Default for Heap {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Heap {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Heap").field("used_bytes", &self.usage.now()).finish_non_exhaustive()
    }
}
