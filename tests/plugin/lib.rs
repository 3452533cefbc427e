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

/// Uses the program's allocator, through this library's copy of the code, in turns with its own. Tells whether its own
/// is sound afterwards.
#[unsafe(no_mangle)]
pub extern "C" fn borrow(lent: &snugalloc::SnugAlloc) -> bool {
    for size in (1..200).flat_map(|step| [step * 5, step * 1500]) {
        let layout = Layout::array::<u8>(size).unwrap();
        drop(black_box(vec![1_u8; size]));
        // SAFETY: the size is not zero, and the block is freed with its layout.
        unsafe { lent.dealloc(black_box(lent.alloc_zeroed(layout)), layout) };
    }
    ALLOCATOR.check().is_ok()
}

/// Allocates a block that a destructor frees.
#[unsafe(no_mangle)]
pub extern "C" fn free_at_unload() {
    unsafe extern "C" {
        safe fn atexit(hook: extern "C" fn()) -> i32;
    }
    static KEPT: std::sync::Mutex<Vec<u8>> = std::sync::Mutex::new(Vec::new());
    extern "C" fn let_go() {
        *KEPT.lock().unwrap() = Vec::new();
    }
    *KEPT.lock().unwrap() = vec![1; 100];
    atexit(let_go);
}
