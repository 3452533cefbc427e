//! Which thread holds a lock, where threads can be told apart.

#[cfg(has_os)]
use crate::os::thread;
#[cfg(has_os)]
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A thread's id, or zero. Relaxed: a thread asks only whether it stored this itself.
#[cfg(has_os)]
pub(super) struct Holder(AtomicUsize);

#[cfg(has_os)]
impl Holder {
    pub(super) const fn new() -> Self {
        Holder(AtomicUsize::new(0))
    }

    pub(super) fn is_this_thread(&self) -> bool {
        self.0.load(Relaxed) == thread::id()
    }

    pub(super) fn set(&self, is_held: bool) {
        self.0.store(if is_held { thread::id() } else { 0 }, Relaxed);
    }
}

#[cfg(not(has_os))]
pub(super) struct Holder;

#[cfg(not(has_os))]
impl Holder {
    pub(super) const fn new() -> Self {
        Holder
    }

    pub(super) fn is_this_thread(&self) -> bool {
        false
    }

    pub(super) fn set(&self, _is_held: bool) {}
}
