//! Freeing: the block is identified, and then merged with its free neighbours.

use crate::heap::Heap;
use crate::heap::block::Used;
use crate::support::config::FAVOURS_SPEED;
use crate::support::misuse::Misuse;
use core::ptr::NonNull;

impl Heap {
    /// # Safety
    /// `used` is a used block of this heap.
    #[inline(always)]
    pub(super) unsafe fn take_back(&mut self, used: Used) -> Result<(), Misuse> {
        self.used -= used.capacity();
        // SAFETY: the block is in reach of its zone's index.
        unsafe {
            if FAVOURS_SPEED && self.home.is_alone() {
                self.home.index.release_quickly(used);
            } else {
                self.release_slowly(used);
            }
        }
        self.guard_links()
    }

    /// # Safety
    /// As for [`take_back`](Self::take_back).
    #[cold]
    unsafe fn release_slowly(&mut self, used: Used) {
        // SAFETY: the block is in reach of its zone's index.
        unsafe { self.home.index_for(used.start()).release(used) };
    }

    /// # Safety
    /// `pointer` is a block of this heap, and `claimed`, if given, is the size of its layout.
    #[inline(always)]
    pub(crate) unsafe fn try_free(
        &mut self,
        pointer: NonNull<u8>,
        claimed: Option<usize>,
    ) -> Result<(), Misuse> {
        // SAFETY: the caller's promise.
        unsafe { self.take_back(self.identify(pointer, claimed)?.0) }
    }
}
