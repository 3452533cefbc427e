//! The bytes that a thread has allocated and freed, while the allocator counts them.

use core::cell::Cell;

/// What one thread has allocated and freed, from [`SnugAlloc::thread_bytes`](crate::SnugAlloc::thread_bytes). Both figures only
/// rise. A reallocation counts as a free and an allocation, and a free counts for the thread that makes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct ThreadBytes {
    /// The sizes of the blocks that it has been given.
    pub allocated: u64,
    /// The sizes of the blocks that it has given back.
    pub freed: u64,
}

/// All zeros has counted nothing.
pub(crate) struct Meter {
    allocated: Cell<u64>,
    freed: Cell<u64>,
}

impl Meter {
    pub(crate) fn read(&self) -> ThreadBytes {
        ThreadBytes { allocated: self.allocated.get(), freed: self.freed.get() }
    }

    pub(super) fn reset(&self) {
        self.allocated.set(0);
        self.freed.set(0);
    }

    #[inline(always)]
    pub(crate) fn add(&self, allocated: usize, freed: usize) {
        self.allocated.update(|sum| sum.wrapping_add(allocated as u64));
        self.freed.update(|sum| sum.wrapping_add(freed as u64));
    }
}
