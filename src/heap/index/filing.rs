//! Putting a block where its size belongs, and taking it out again.

use super::Index;
use crate::heap::block::{Free, Links, Span};

impl Index {
    /// # Safety
    /// `spare` is the spare.
    #[inline(always)]
    pub(crate) unsafe fn take_spare(&mut self, spare: Free) -> Span {
        self.spare_size = 0;
        spare.dissolve()
    }

    /// Takes `block` out, wherever it is kept. O(log n).
    ///
    /// # Safety
    /// `block` was put into this index and has not been taken since.
    #[inline(always)]
    pub(crate) unsafe fn take(&mut self, block: Free) -> Span {
        // SAFETY: the caller guarantees that `block` was put into this index and has not been taken since.
        unsafe { self.remove(block) };
        block.dissolve()
    }

    /// # Safety
    /// As for [`take`](Self::take).
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
    unsafe fn remove(&mut self, block: Free) {
        if self.has_cursor_on(block) {
            // SAFETY: the caller guarantees that the block is in this index.
            return unsafe { self.remove_from_under_cursor(block) };
        }
        // SAFETY: a block below the bound was pushed, and any other but the spare was planted.
        unsafe {
            if block.size() < self.bound() {
                self.unlink_beside_cursor(block);
            } else if block.start() == self.spare_start() {
                self.spare_size = 0;
            } else {
                self.uproot(block.links());
            }
        }
    }

    /// A function of its own, so that [`remove`](Self::remove) saves no registers for it.
    ///
    /// # Safety
    /// As for [`take`](Self::take).
    #[cold]
    #[inline(never)]
    unsafe fn remove_from_under_cursor(&mut self, block: Free) {
        self.move_cursor_off(block);
        // SAFETY: the caller guarantees that the block is in this index.
        unsafe { self.remove(block) }
    }

    /// Makes `span` a free block. If it is large, it becomes the spare. O(log n).
    ///
    /// # Safety
    /// There is a table. `span` is not empty, is in reach of the base, and has no free neighbour. At most one block has been
    /// put since the index was settled, and none is taken until it is settled again.
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
    pub(crate) unsafe fn put(&mut self, span: Span) {
        // SAFETY: the span is not empty. A spare is large, and in no bin.
        unsafe {
            let block = span.into_free();
            if block.size() < self.bound() {
                return self.push(block);
            }
            let old = self.spare();
            (self.spare_link, self.spare_size) = (self.link_to(block.links()).get(), block.size() as u32);
            if let Some(old) = old {
                self.plant(Links::at(old.start()), true);
            }
        }
    }
}
