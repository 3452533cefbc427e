//! A pair of fences, of which one costs nothing and the other a system call. Together they order as two full fences.

use super::system;
use crate::support::sync::AtomicBool;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

/// Relaxed: they only save work. Each call of [`heavy`] reports whether its own fence was made.
static IS_PREPARED: AtomicBool = AtomicBool::new(false);
static IS_REFUSED: AtomicBool = AtomicBool::new(false);

#[inline(always)]
pub(crate) fn light() {
    #[cfg(all(test, loom))]
    crate::support::sync::model::stack_fence();
    core::sync::atomic::compiler_fence(SeqCst);
}

/// Finds out whether there is a [`heavy`] fence. The answer has to wait for the environment, which can forbid the call.
pub(crate) fn prepare() {
    if !IS_PREPARED.load(Relaxed) && system::has_environment() {
        IS_REFUSED.store(!system::has_fence(), Relaxed);
        IS_PREPARED.store(true, Relaxed);
    }
}

/// Linux wants a process to register before its first heavy fence. That is quick while it has one thread, and otherwise
/// sleeps for some 10 ms, so a process that has more leaves it to the first fence that it needs.
#[cfg(all(unix, not(all(test, loom))))]
pub(crate) fn register_if_quick() {
    if super::runtime::has_threads() == Some(false) {
        system::register_fence();
    }
}

#[inline]
pub(crate) fn has_heavy() -> bool {
    #[cfg(test)]
    if super::test_seam::LACKS_FENCE.get() {
        return false;
    }
    !IS_REFUSED.load(Relaxed)
}

/// Has every thread of the process pass a full fence, and tells whether it could.
pub(crate) fn heavy() -> bool {
    #[cfg(all(test, loom))]
    crate::support::sync::model::stack_fence();
    let is_made = system::fence_all_threads() || (system::register_fence() && system::fence_all_threads());
    if !is_made && system::has_environment() {
        IS_REFUSED.store(true, Relaxed);
    }
    is_made
}
