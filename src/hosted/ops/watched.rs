//! Rust's calls that no gate has let through to the thread's cache. Each passes whatever watches it, and is then served as
//! any other. A thread's first calls come here too, and so do those that turn to another allocator.

use crate::hosted::SnugAlloc;
use crate::hosted::thread::local::Local;
use crate::os;
use core::alloc::Layout;

impl SnugAlloc {
    /// # Safety
    /// `local` is this thread's. The size and the alignment are a layout's, and the size is not zero.
    #[inline(never)]
    pub(super) unsafe extern "C" fn allocate_watched(
        &self,
        size: usize,
        align: usize,
        zeroed: bool,
        local: &Local,
    ) -> *mut u8 {
        self.turn_to(local);
        // SAFETY: the caller guarantees that the `Local` is this thread's, and that the layout is valid and has bytes.
        let block = unsafe {
            match zeroed {
                _ if os::uses_malloc() => {
                    self.allocate_checked(Layout::from_size_align_unchecked(size, align), zeroed)
                }
                #[cfg(has_sampler)]
                _ if self.is_profiling() => self.allocate_profiled(size, align, zeroed, local),
                true => self.allocate_zeroed_on(local, size, align),
                false => self.allocate_on(local, size, align),
            }
        };
        self.count_bytes(local, if block.is_null() { 0 } else { size }, 0);
        block
    }

    /// # Safety
    /// `local` is this thread's. `block` is a live block that has this layout, and nobody uses it afterwards.
    #[inline(never)]
    pub(super) unsafe extern "C" fn deallocate_watched(
        &self,
        block: *mut u8,
        size: usize,
        align: usize,
        local: &Local,
    ) {
        self.turn_to(local);
        // SAFETY: the caller gives up a live block that has this layout, and the `Local` is this thread's.
        unsafe {
            if os::uses_malloc() {
                self.deallocate_checked(block, Layout::from_size_align_unchecked(size, align));
            } else {
                #[cfg(has_sampler)]
                self.forget(local, block.addr());
                if self.gates.is_guarded(block.addr()) {
                    self.free_uncached(block.addr(), size, local);
                } else {
                    self.deallocate_on(local, block, size, align);
                }
            }
        }
        self.count_bytes(local, 0, size);
    }

    /// # Safety
    /// `local` is this thread's. `block` is a live block that has this `layout`, and on success only the result is used.
    /// `size` is not zero.
    #[inline(never)]
    pub(super) unsafe fn reallocate_watched(
        &self,
        local: &Local,
        block: *mut u8,
        layout: Layout,
        size: usize,
    ) -> *mut u8 {
        // A guarded block is told by its address, and has no class.
        let old = Some(layout.size()).filter(|_| !self.gates.is_guarded(block.addr()));
        // SAFETY: the caller guarantees that the block is live and has this layout, and that the `Local` is this thread's.
        let moved = unsafe {
            match () {
                () if size == layout.size() && local.is_compacting.take() => {
                    return self.compact_on(local, block, Some(layout));
                }
                () if os::uses_malloc() => self.reallocate_checked(block, layout, size),
                #[cfg(has_sampler)]
                () if self.is_profiling() && !self.lets_reallocate(local, block, size) => {
                    self.reallocate_profiled(local, block, old, size, layout.align())
                }
                () => self.reallocate_on(local, block, old, size, layout.align()),
            }
        };
        if !moved.is_null() {
            self.count_bytes(local, size, layout.size());
        }
        moved
    }
}
