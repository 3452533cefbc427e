//! An allocator's beginning and end, a process's `fork`, its settings, and the purging thread. It owns the hooks that the loader and
//! the C library call, and touches `thread`, `instance`, `common`, `settings` and `os`.

#[cfg(all(unix, not(all(test, loom))))]
mod fork;
pub(super) mod purger;
pub(super) mod settings;
pub(super) mod setup;
mod unload;
