//! This must not compile for a processor without compare-and-swap, and the error must say what to use.
#![no_std]
#![no_main]

#[global_allocator]
static HEAP: snugalloc::StaticHeap = snugalloc::StaticHeap::new();

firmware::fail_on_panic!();
