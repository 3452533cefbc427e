//! What a thread keeps for itself: the way to its cache in each allocator that it uses. It owns the thread-local
//! storage, and touches `instance` and `cache`.

pub(super) mod local;
mod storage;
#[cfg(has_sampler)]
mod watch;

pub(super) use storage::{Shortcut, with_local, with_local_and};
