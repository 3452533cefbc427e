//! Walking a locked heap without holding its lock.

use super::shared::AnyHeap;
use crate::heap::Batch;
use crate::support::block_info::Block;
use core::fmt;

/// The blocks of a locked heap in address order.
///
/// It copies 8 KiB of one region's map at a time, so a heap of one region of that size is seen at one instant.
/// If any other heap changes during the walk, the blocks never overlap, and include every used block that no
/// call named meanwhile. Others may be missing.
///
/// Up to four walks at once keep their place in a heap that changes; one does on bare metal, or in a build for size.
/// Any more search for theirs after each 8 KiB.
///
/// ```
/// let heap = snugalloc::StaticHeap::<1024>::new();
/// heap.c_malloc(100).unwrap();
/// let mut blocks = heap.blocks();
/// assert_eq!(blocks.by_ref().filter(|block| !block.is_free).count(), 1);
/// assert!(blocks.is_consistent());
/// ```
#[must_use = "an iterator does nothing until it is used"]
pub struct LockedBlocks<'heap> {
    heap: &'heap dyn AnyHeap,
    batch: Batch,
    /// The heap's version at the last copy.
    version: Option<usize>,
    is_consistent: bool,
}

impl<'heap> LockedBlocks<'heap> {
    pub(crate) fn new(heap: &'heap dyn AnyHeap) -> Self {
        LockedBlocks { heap, batch: Batch::default(), version: None, is_consistent: true }
    }

    /// Whether the blocks given so far are known to be those of one instant.
    #[must_use]
    pub fn is_consistent(&self) -> bool {
        self.is_consistent
    }
}

impl Iterator for LockedBlocks<'_> {
    type Item = Block;

    fn next(&mut self) -> Option<Block> {
        self.batch.next().or_else(|| {
            self.heap.visit(&mut |state| {
                let version = state.version();
                let unchanged = self.version.is_none_or(|last| last == version);
                if self.batch.advance(&state.heap, &mut state.bookmarks, unchanged) {
                    self.is_consistent &= unchanged;
                    self.version = Some(version);
                } else {
                    self.is_consistent &= unchanged || self.batch.ends(&state.heap);
                }
            });
            self.batch.next()
        })
    }
}

impl fmt::Debug for LockedBlocks<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("LockedBlocks").field("is_consistent", &self.is_consistent).finish_non_exhaustive()
    }
}
