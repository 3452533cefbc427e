//! An allocator's beginning and end, and a process's `fork`. It owns the hooks that the loader and the C library call,
//! and touches `thread` and `instance`.

#[cfg(all(unix, not(all(test, loom))))]
mod fork;
pub(super) mod setup;
mod unload;
