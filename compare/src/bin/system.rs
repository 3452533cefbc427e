//! The programs on one allocator.

#[global_allocator]
static ALLOCATOR: std::alloc::System = std::alloc::System;

fn main() {
    compare::programs::run_named();
}
