//! A library with an allocator of its own, which `tests/global` loads and unloads.
// The linker cannot put defmt's symbols in a shared library.
#![cfg(not(feature = "defmt"))]

#[global_allocator]
static ALLOCATOR: snugalloc::SnugAlloc = snugalloc::SnugAlloc::new();

/// Allocates enough to get a cache.
#[unsafe(no_mangle)]
pub extern "C" fn work() -> usize {
    std::hint::black_box((0..1000).map(Box::new).collect::<Vec<_>>()).len()
}
