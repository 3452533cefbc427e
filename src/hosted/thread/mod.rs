//! What a thread keeps for itself: the way to its cache in each allocator that it uses. It owns the thread-local
//! storage, and touches `instance`, `cache`, `os`, the filter of `profile` and one constant of `chunks`.

pub(super) mod local;
#[cfg(has_sampler)]
pub(super) mod sampling;
mod storage;

pub(super) use storage::{Shortcut, with_local, with_local_and};
