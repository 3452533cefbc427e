//! The count of an allocator's *outside* blocks, which lie in none of its mappings: guarded ones, and those that the
//! system's malloc serves for a memory checker. They count against the limit by their sizes.

use crate::support::sync::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

/// Relaxed: they publish nothing.
pub(crate) struct Outside {
    bytes: AtomicUsize,
    blocks: AtomicUsize,
}

impl Outside {
    pub(super) const fn new() -> Self {
        Outside { bytes: AtomicUsize::new(0), blocks: AtomicUsize::new(0) }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub(crate) fn blocks(&self) -> usize {
        self.blocks.load(Relaxed)
    }

    /// Counts more `bytes` and `blocks`, unless the bytes would come to over `most`. Gives what they come to.
    pub(super) fn add(&self, bytes: usize, blocks: usize, most: usize) -> Option<usize> {
        let add = |old: usize| old.checked_add(bytes).filter(|&new| new <= most);
        let old = self.bytes.fetch_update(Relaxed, Relaxed, add).ok()?;
        self.blocks.fetch_add(blocks, Relaxed);
        Some(old + bytes)
    }

    pub(crate) fn remove(&self, bytes: usize, blocks: usize) {
        self.bytes.fetch_sub(bytes, Relaxed);
        self.blocks.fetch_sub(blocks, Relaxed);
    }
}
