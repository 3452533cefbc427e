//! The programs on one allocator.

#[global_allocator]
static ALLOCATOR: snugalloc::SnugAlloc = snugalloc::SnugAlloc::new();

fn main() {
    #[cfg(feature = "profile")]
    if std::env::var_os("COMPARE_PROFILE").is_some() {
        ALLOCATOR
            .start_profile(snugalloc::SnugAlloc::DEFAULT_SAMPLE_BYTES)
            .expect("this system has profiles");
    }
    compare::programs::run_named();
}
