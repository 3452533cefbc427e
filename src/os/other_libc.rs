//! What `glibc.rs` finds out, for a C library that cannot be asked.

use super::fork::Handlers;

pub(super) fn has_had_threads() -> Option<bool> {
    None
}

pub(super) fn register(handlers: Handlers) -> bool {
    // SAFETY: the handlers are safe functions.
    unsafe { libc::pthread_atfork(Some(handlers.prepare), Some(handlers.parent), Some(handlers.child)) == 0 }
}

pub(super) fn lock_streams() -> bool {
    false
}

pub(super) fn unlock_streams(_in_child: bool) {}

pub(crate) fn claim_first_handlers() {}

/// musl never unloads a library.
#[cfg(target_os = "linux")]
pub(crate) fn stays_loaded() -> bool {
    cfg!(target_env = "musl")
}

#[cfg(target_os = "linux")]
pub(crate) fn is_in_dlclose() -> bool {
    false
}
