//! Rust's calls under a memory checker, such as valgrind or a sanitizer. The system's malloc serves them, so that the checker
//! sees just what it would on Rust's default allocator. The blocks are counted as outside ones, so limits and metrics work.

use crate::hosted::SnugAlloc;
use core::alloc::{GlobalAlloc, Layout};
use core::ptr::null_mut;
use std::alloc::System;

impl SnugAlloc {
    /// Runs `obtain`, which takes more `bytes` in that many more `blocks`, if the limit allows.
    fn within_limit(&self, bytes: usize, blocks: usize, obtain: impl FnOnce() -> *mut u8) -> *mut u8 {
        let Some(backend) = self.instance_or_new().map(|instance| &instance.backend) else {
            return if self.is_closed() { obtain() } else { null_mut() };
        };
        let block = backend.budget.spend_outside(bytes, blocks).map_or(null_mut(), |()| {
            let block = obtain();
            block.is_null().then(|| backend.budget.outside.remove(bytes, blocks));
            block
        });
        if block.is_null() {
            backend.count_refusal()
        } else {
            backend.budget.observe()
        }
        block
    }

    fn refund_checked(&self, bytes: usize, blocks: usize) {
        if let Some(budget) = self.instance().map(|instance| &instance.backend.budget) {
            budget.outside.remove(bytes, blocks);
            budget.observe();
        }
    }

    /// # Safety
    /// The size is not zero.
    #[cold]
    pub(super) unsafe fn allocate_checked(&self, layout: Layout, zeroed: bool) -> *mut u8 {
        // SAFETY: the caller guarantees that the size is not zero.
        self.within_limit(layout.size(), 1, || unsafe {
            if zeroed { System.alloc_zeroed(layout) } else { System.alloc(layout) }
        })
    }

    /// # Safety
    /// `block` is from these functions, has this `layout`, and is not used afterwards.
    #[cold]
    pub(super) unsafe fn deallocate_checked(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a block of the system's that has this layout.
        unsafe { System.dealloc(block, layout) };
        self.refund_checked(layout.size(), 1);
    }

    /// # Safety
    /// `block` is from these functions and has this `layout`. On success only the result is used. `size` is not zero.
    #[cold]
    pub(super) unsafe fn reallocate_checked(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller guarantees that the block is the system's and has this layout, and that the size is valid.
        let resize = || unsafe { System.realloc(block, layout, size) };
        let Some(freed) = layout.size().checked_sub(size) else {
            return self.within_limit(size - layout.size(), 0, resize);
        };
        let moved = resize();
        self.refund_checked(if moved.is_null() { 0 } else { freed }, 0);
        moved
    }
}
