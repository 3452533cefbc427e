//! Walking a locked heap without holding its lock.

use super::looks::Reader;
use super::shared::AnyHeap;
use crate::heap::{Batch, Filled, Walk};
use crate::support::block_info::Block;
use core::fmt;

/// How often the first batch is copied, while interrupts that allocate keep coming between the holds that it takes.
const ATTEMPTS: usize = 3;

/// The blocks of a locked heap in address order.
///
/// It copies 8 KiB of one region's map at a time, so a heap of one region of that size is seen at one instant. On a device that
/// takes many short holds of the lock, and is tried three times if an interrupt handler changes the heap between two.
/// If a heap changes during the walk, the blocks never overlap, and include every used block that no
/// call named meanwhile. Others may be missing.
///
/// Up to four walks at once keep their place in a heap that changes; two do on bare metal, or in a build for size.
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
    walk: Walk,
    reader: Reader,
    /// What the last copy came to. There has been none while it is `Partly`.
    filled: Filled,
    is_consistent: bool,
}

impl<'heap> LockedBlocks<'heap> {
    pub(crate) fn new(heap: &'heap dyn AnyHeap) -> Self {
        let (batch, walk, reader) = Default::default();
        LockedBlocks { heap, batch, walk, reader, filled: Filled::Partly, is_consistent: true }
    }

    fn copy_next_batch(&mut self) {
        self.batch = Batch::default();
        self.filled = self.reader.read(self.heap, |state, is_unchanged| {
            self.is_consistent &= is_unchanged;
            let filled = self.batch.fill(&mut self.walk, &state.heap, &mut state.bookmarks, is_unchanged);
            // A bookmark slows other calls, and the walk may be dropped. So it keeps one only once it has needed one.
            if filled == Filled::Full && self.is_consistent {
                self.walk.leave(&mut state.bookmarks);
            }
            Some(filled).filter(|filled| *filled != Filled::Partly)
        });
    }

    fn copy_first_batch(&mut self) {
        for attempt in 1..=ATTEMPTS {
            self.copy_next_batch();
            if self.is_consistent || attempt == ATTEMPTS {
                return;
            }
            self.heap.visit(&mut |state| self.walk.leave(&mut state.bookmarks));
            *self = Self::new(self.heap);
        }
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
            match self.filled {
                Filled::Partly => self.copy_first_batch(),
                Filled::Full => self.copy_next_batch(),
                Filled::ToTheEnd => {}
            }
            self.batch.next()
        })
    }
}

impl fmt::Debug for LockedBlocks<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("LockedBlocks").field("is_consistent", &self.is_consistent).finish_non_exhaustive()
    }
}
