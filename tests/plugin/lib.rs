//! A library with an allocator of its own, which `tests/global` loads and unloads.
// The linker cannot put defmt's symbols in a shared library.
#![cfg(not(feature = "defmt"))]

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;

#[global_allocator]
static ALLOCATOR: snugalloc::SnugAlloc = snugalloc::SnugAlloc::new();

/// Allocates enough to get a cache, and from every source.
#[unsafe(no_mangle)]
pub extern "C" fn work() -> usize {
    drop(black_box([200_000, 5 << 20].map(Vec::<u8>::with_capacity)));
    black_box((0..1000).map(|_| vec![1_u8; 1000]).collect::<Vec<_>>()).len()
}

/// Gives the address of a block that holds 7, and is never freed.
#[unsafe(no_mangle)]
pub extern "C" fn leak() -> usize {
    Box::into_raw(Box::new(7_u8)).expose_provenance()
}

/// Uses the program's allocator, through this library's copy of the code.
#[unsafe(no_mangle)]
pub extern "C" fn borrow(lent: &snugalloc::SnugAlloc) {
    for layout in (1..200).map(|step| Layout::array::<u8>(step * 1500).unwrap()) {
        // SAFETY: the size is not zero, and the block is freed with its layout.
        unsafe { lent.dealloc(lent.alloc_zeroed(layout), layout) };
    }
}
