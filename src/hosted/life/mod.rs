//! An allocator's beginning and end, a process's `fork`, and the purging thread. It owns the hooks that the loader and
//! the C library call, and touches `thread`, `instance`, `common` and `os`.

#[cfg(all(unix, not(all(test, loom))))]
mod fork;
pub(super) mod purger;
pub(super) mod setup;
mod unload;
