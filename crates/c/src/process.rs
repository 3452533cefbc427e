//! The process's allocator.

use crate::tls::local;
use core::alloc::{GlobalAlloc, Layout};
use snugalloc::SnugAlloc;

pub static ALLOCATOR: SnugAlloc = SnugAlloc::new();

/// The calls as C makes them. A size may be zero, and a block's old size is not known, so the one in the
/// layout of `dealloc` is checked only if it is not zero, and the one of `realloc` is ignored.
pub struct ByAddress;

// SAFETY: the calls go to the allocator, with this thread's `Local`.
unsafe impl GlobalAlloc for ByAddress {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: it is this thread's `Local`.
        unsafe {
            #[cfg(feature = "profile")]
            if ALLOCATOR.is_profiling() {
                return ALLOCATOR.allocate_profiled(layout.size(), layout.align(), false, local());
            }
            ALLOCATOR.allocate_on(local(), layout.size(), layout.align())
        }
    }

    #[inline(always)]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: it is this thread's `Local`.
        unsafe {
            #[cfg(feature = "profile")]
            if ALLOCATOR.is_profiling() {
                return ALLOCATOR.allocate_profiled(layout.size(), layout.align(), true, local());
            }
            ALLOCATOR.allocate_zeroed_on(local(), layout.size(), layout.align())
        }
    }

    #[inline(always)]
    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up `ptr`, a live block of this allocator, and the `Local` is this thread's.
        unsafe {
            #[cfg(feature = "profile")]
            if ALLOCATOR.is_profiling() {
                return ALLOCATOR.free_gated(local(), ptr, layout.size());
            }
            ALLOCATOR.free_on(local(), ptr, layout.size());
        }
    }

    #[inline(always)]
    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller guarantees that `ptr` is a live block of this allocator and that `new_size` is not zero.
        // The `Local` is this thread's.
        unsafe {
            #[cfg(feature = "profile")]
            if ALLOCATOR.is_profiling() && !ALLOCATOR.lets_reallocate(local(), ptr, new_size) {
                return ALLOCATOR.reallocate_profiled(local(), ptr, None, new_size, layout.align());
            }
            ALLOCATOR.reallocate_on(local(), ptr, None, new_size, layout.align())
        }
    }
}
