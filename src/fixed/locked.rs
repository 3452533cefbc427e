//! A locked heap over regions that are added at run time.

use super::shared::{Locked, Shared};
use super::state::State;
use crate::heap::access::Access;
use crate::heap::{Addition, RegionError};
use crate::lock::{Lock, Spin};

/// A [`Heap`](crate::Heap) behind a lock. Every allocation fails until a region is added.
///
/// ```
/// use snugalloc::LockedHeap;
///
/// static HEAP: LockedHeap = LockedHeap::new();
/// static mut MEMORY: [u8; 4096] = [0; 4096];
///
/// // SAFETY: nothing else ever uses the array.
/// unsafe { HEAP.add_region((&raw mut MEMORY).cast(), 4096) }?;
/// assert!(HEAP.c_malloc(3000).is_ok());
/// # Ok::<(), snugalloc::RegionError>(())
/// ```
pub struct LockedHeap<L = Spin> {
    shared: Shared<L>,
}

impl<L: Lock> LockedHeap<L> {
    /// A heap with no memory.
    #[must_use]
    pub const fn new() -> Self {
        LockedHeap { shared: Shared::new(State::new()) }
    }

    /// Gives the heap `len` bytes at `start`, as [`Heap::add_region`](crate::Heap::add_region) does.
    ///
    /// # Errors
    /// A region that is null, wraps around, overlaps another or is too small is refused untouched.
    ///
    /// # Safety
    /// The bytes are valid for reads and writes, and nothing else uses them, for as long as the heap or
    /// any of its blocks is in use.
    pub unsafe fn add_region(&self, start: *mut u8, len: usize) -> Result<(), RegionError> {
        // SAFETY: the caller guarantees that the bytes are valid, and ours alone while the heap or a block is in use.
        unsafe { Addition::new(start, len) }.run(self)
    }

    /// Lengthens the region that ends at `end`, as [`Heap::extend_region`](crate::Heap::extend_region) does.
    ///
    /// # Errors
    /// No region ends at `end`, or the new bytes wrap around or overlap a region. Nothing is touched.
    ///
    /// # Safety
    /// As for [`add_region`](Self::add_region), of the `additional` bytes at `end`. They belong to the same
    /// object or mapping as the region.
    pub unsafe fn extend_region(&self, end: *mut u8, additional: usize) -> Result<(), RegionError> {
        // SAFETY: the caller guarantees that the new bytes are valid, belong to the region's object or mapping, and are
        // ours alone while the heap or its blocks are in use.
        unsafe { self.serve(None, |heap| heap.try_extend_region(end, additional)) }
    }

    /// Gives back free bytes from the end of a region, as
    /// [`Heap::shrink_region`](crate::Heap::shrink_region) does, and tells how many.
    ///
    /// # Errors
    /// No region ends at `end`.
    pub fn shrink_region(&self, end: *mut u8, at_most: usize) -> Result<usize, RegionError> {
        // SAFETY: no used block changes.
        unsafe { self.serve(None, |heap| heap.try_shrink_region(end, at_most)) }
    }
}

impl<L: Lock> Locked for LockedHeap<L> {
    #[inline(always)]
    fn with_state<T>(&self, _: bool, work: impl FnOnce(&mut State) -> T) -> T {
        self.shared.with(work)
    }
}

impl<L: Lock> Default for LockedHeap<L> {
    fn default() -> Self {
        Self::new()
    }
}

locked_heap!([L: Lock] "LockedHeap" LockedHeap<L>);
