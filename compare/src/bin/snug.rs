//! The programs on one allocator.

#[global_allocator]
static ALLOCATOR: snugalloc::SnugAlloc = snugalloc::SnugAlloc::new();

fn main() {
    compare::programs::run_named();
}
