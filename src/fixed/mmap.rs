//! A locked heap over one anonymous mapping.

use super::shared::{Locked, Shared};
use super::state::State;
use crate::heap::Heap;
use crate::lock::Spin;
use crate::os::{MapError, Mapping};
use core::ptr::NonNull;

struct Mapped {
    state: State,
    mapping: Option<Mapping>,
}

impl Mapped {
    #[cold]
    fn map(&mut self, size: usize) -> Result<NonNull<u8>, MapError> {
        if let Some(mapping) = &self.mapping {
            return Ok(mapping.start());
        }
        let mapping = Mapping::new(size)?;
        // SAFETY: the mapping is new, and is kept for as long as the heap.
        let added = unsafe { self.state.change_in_step().add_region(mapping.start().as_ptr(), size) };
        if let Err(refusal) = added {
            self.state.heap = Heap::new();
            return Err(MapError::unusable(size, refusal));
        }
        Ok(self.mapping.insert(mapping).start())
    }
}

/// A heap of a fixed size in one mapping, behind a spinlock. It may be moved while in use. Dropping it
/// unmaps the memory, blocks and all.
///
/// The child of a `fork` must not use it if another thread may have been using it at that moment.
/// [`SnugAlloc`](crate::SnugAlloc) has no such limit.
///
/// ```
/// let arena = snugalloc::MmapHeap::new(1 << 20)?;
/// let block = arena.c_malloc(1000)?;
/// assert!(block > arena.start()? && arena.size() == 1 << 20);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct MmapHeap {
    shared: Shared<Spin, Mapped>,
    size: usize,
}

impl MmapHeap {
    /// Maps `size` bytes now.
    ///
    /// # Errors
    /// The size is zero or too small for a block, or the system refuses the mapping.
    pub fn new(size: usize) -> Result<Self, MapError> {
        let heap = Self::lazy(size);
        heap.start().map(|_| heap)
    }

    /// Maps `size` bytes at first use, so that it can be a `static`. While mapping fails, so does every
    /// allocation, and [`start`](Self::start) says why.
    #[must_use]
    pub const fn lazy(size: usize) -> Self {
        MmapHeap { shared: Shared::new(Mapped { state: State::new(), mapping: None }), size }
    }

    /// The size that the heap was made with.
    #[must_use]
    pub const fn size(&self) -> usize {
        self.size
    }

    /// The first byte of the mapping, which is made now if it has not been.
    ///
    /// # Errors
    /// As for [`new`](Self::new).
    pub fn start(&self) -> Result<NonNull<u8>, MapError> {
        self.shared.with(|mapped| mapped.map(self.size))
    }
}

impl Locked for MmapHeap {
    #[inline(always)]
    fn with_state<T>(&self, _: bool, work: impl FnOnce(&mut State) -> T) -> T {
        self.shared.with(|mapped| {
            if mapped.mapping.is_none() {
                // On failure the heap stays empty, and the request fails.
                _ = mapped.map(self.size);
            }
            work(&mut mapped.state)
        })
    }
}

locked_heap!([] "MmapHeap" MmapHeap);
