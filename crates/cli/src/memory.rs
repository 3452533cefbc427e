//! This program's own allocator, which ends it as any other failure does when memory runs out.

use crate::failure::STATUS;
use snugalloc::SnugAlloc;
use std::alloc::{GlobalAlloc, Layout};
use std::io::{self, Write};

#[global_allocator]
static ALLOCATOR: OrExit = OrExit(SnugAlloc::new());

/// Stable Rust has no other way to keep a failed allocation from aborting.
struct OrExit(SnugAlloc);

#[cold]
fn run_out(size: usize) -> ! {
    // The allocator has returned and holds no lock, and standard error has no buffer to allocate.
    _ = writeln!(io::stderr(), "snug: out of memory: snug itself could not get {size} bytes to work in");
    std::process::exit(STATUS.into())
}

#[inline]
fn or_exit(block: *mut u8, size: usize) -> *mut u8 {
    if block.is_null() { run_out(size) } else { block }
}

// SAFETY: every call goes to the inner allocator as it came, and exiting does not unwind.
unsafe impl GlobalAlloc for OrExit {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller guarantees that the size is not zero.
        or_exit(unsafe { self.0.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller guarantees that the size is not zero.
        or_exit(unsafe { self.0.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller guarantees that `block` is live and has this layout. It came from the inner allocator.
        unsafe { self.0.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller guarantees that `block` is live and has this layout, and that `size` is valid and not
        // zero. The block came from the inner allocator.
        or_exit(unsafe { self.0.realloc(block, layout, size) }, size)
    }
}
