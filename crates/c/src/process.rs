//! The process's allocator.

use crate::tls::local;
use core::alloc::{GlobalAlloc, Layout};
use snugalloc::SnugAlloc;

/// The allocator that serves `malloc`.
pub static ALLOCATOR: SnugAlloc = SnugAlloc::new();

/// Whether a profile is running.
#[inline(always)]
pub fn is_profiled() -> bool {
    cfg_select! {
        feature = "profile" => ALLOCATOR.is_profiling(),
        _ => false,
    }
}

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

/// The usable size of `block` while each thread's bytes are counted, and otherwise zero.
///
/// # Safety
/// It is null or a live block.
#[inline]
pub unsafe fn counted_size(block: *mut u8) -> usize {
    if block.is_null() || !ALLOCATOR.is_counting() {
        return 0;
    }
    // SAFETY: the caller guarantees that the block is live, and the `Local` is this thread's.
    unsafe { ALLOCATOR.usable_size_on(local(), block) }
}

/// The same calls, counted for the thread if that is on. C frees with no size, so both sides count the usable one.
pub struct Counted;

impl Counted {
    /// Counts a call that has given `block` and taken back `freed` bytes, unless it has failed.
    ///
    /// # Safety
    /// `block` is null or live.
    unsafe fn count(block: *mut u8, freed: usize) -> *mut u8 {
        // SAFETY: the caller guarantees that the block is null or live.
        ALLOCATOR.count_bytes(
            local(),
            unsafe { counted_size(block) },
            if block.is_null() { 0 } else { freed },
        );
        block
    }
}

// SAFETY: each call goes on as it came.
unsafe impl GlobalAlloc for Counted {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the block is new.
        unsafe { Self::count(ByAddress.alloc(layout), 0) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the block is new.
        unsafe { Self::count(ByAddress.alloc_zeroed(layout), 0) }
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a live block.
        unsafe {
            ALLOCATOR.count_bytes(local(), 0, counted_size(ptr));
            ByAddress.dealloc(ptr, layout);
        }
    }

    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller guarantees that the block is live, and that the new size is not zero.
        unsafe {
            let before = counted_size(ptr);
            Self::count(ByAddress.realloc(ptr, layout, new_size), before)
        }
    }
}
