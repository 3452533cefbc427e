//! The core: an exact best-fit heap over memory that it is given. It needs `core` alone.

pub(crate) mod api;
pub(crate) mod block;
pub(crate) mod bookmark;
pub(crate) mod calls;
pub(crate) mod canary;
#[cfg(has_os)]
pub(crate) mod cells;
mod check;
#[cfg(test)]
mod cost_tests;
mod error;
mod fit;
mod guard;
mod index;
pub(crate) mod line;
mod link;
mod lists;
pub(crate) mod misuse;
mod place;
mod quick;
mod regions;
mod segment;
mod sift;
mod stats;
pub(crate) mod tree;
mod walk;
pub(crate) mod window;
mod zone;

pub use error::{AllocError, Corruption, Fault, RegionError};
pub use fit::Fit;
pub use stats::Stats;
pub use walk::{Block, Blocks, Region};

use calls::{BestFit, Policy, Served};
use core::alloc::Layout;
use core::fmt;
use core::ptr::NonNull;
use misuse::{Misuse, or_abort};
use segment::Segment;
use zone::Zone;

/// Whether this build catches every kind of misuse.
pub(crate) const HARDENED: bool = cfg!(feature = "hardened");

/// Whether the common cases get code of their own. On a microcontroller, size counts for more. Placement
/// is the same either way.
const FAVOURS_SPEED: bool = !HARDENED && !cfg!(favours_size);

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
pub struct Heap {
    home: Zone,
    /// The bytes of all used blocks, headers aside.
    used: usize,
    peak: usize,
    /// The lowest segment.
    first: Option<Segment>,
    /// The segment added last: a search for a higher address starts there.
    newest: Option<Segment>,
    /// Where the last block placed by next fit ended.
    rover: usize,
}

// SAFETY: the pointers lead only into regions that the heap has to itself, and none is tied to a thread.
unsafe impl Send for Heap {}

impl Heap {
    /// A heap with no memory: every allocation fails until a region is added.
    #[must_use]
    pub const fn new() -> Self {
        Heap {
            home: Zone { index: index::Index::at(0), next: None },
            used: 0,
            peak: 0,
            first: None,
            newest: None,
            rover: 0,
        }
    }

    /// The first address of the lowest region, rounded up to 8.
    #[inline]
    pub(crate) fn start(&self) -> Option<usize> {
        self.first.map(Segment::address)
    }

    #[inline(always)]
    fn serve<T>(&mut self, _: Option<NonNull<u8>>, call: impl FnOnce(&mut Heap) -> Result<T, Misuse>) -> T {
        or_abort(call(self))
    }

    #[inline(always)]
    pub(crate) fn look<T>(&self, call: impl FnOnce(&Heap) -> T) -> T {
        call(self)
    }

    #[inline(always)]
    fn place(
        &mut self,
        _: Option<NonNull<u8>>,
        _: (usize, usize),
        call: impl Fn(&mut Heap) -> Served,
    ) -> Result<NonNull<u8>, AllocError> {
        self.serve(None, call).ok_or(AllocError)
    }

    api::allocation_methods!(mut);
}

impl Default for Heap {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Heap {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Heap").field("used_bytes", &self.used).finish_non_exhaustive()
    }
}
