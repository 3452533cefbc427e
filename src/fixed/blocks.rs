//! Walking a locked heap without holding its lock.

use super::shared::AnyHeap;
use crate::heap::Block;
use crate::heap::window::Window;
use core::fmt;

/// The blocks of a locked heap in address order.
///
/// It copies 8 KiB of the heap's map at a time, so a heap of that size is seen at one instant. A larger
/// one that changes during the walk gives blocks that never overlap, but some may be missing.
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
    window: Window,
    /// What this walk left in the heap's state at its last look; zero before the first.
    ticket: usize,
    is_consistent: bool,
}

impl<'heap> LockedBlocks<'heap> {
    pub(crate) fn new(heap: &'heap dyn AnyHeap) -> Self {
        LockedBlocks { heap, window: Window::default(), ticket: 0, is_consistent: true }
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
        self.window.next().or_else(|| {
            self.heap.visit(&mut |state| {
                let unchanged = self.ticket == 0 || self.ticket == state.last_walk;
                if self.window.advance(&state.heap, unchanged) {
                    self.is_consistent &= unchanged;
                    state.walks = state.walks.wrapping_add(1).max(1);
                    (self.ticket, state.last_walk) = (state.walks, state.walks);
                } else {
                    self.is_consistent &= unchanged || self.window.ends(&state.heap);
                }
            });
            self.window.next()
        })
    }
}

impl fmt::Debug for LockedBlocks<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("LockedBlocks").field("is_consistent", &self.is_consistent).finish_non_exhaustive()
    }
}
