//! What `glibc.rs` finds out, for a C library that cannot be asked.

use super::Handlers;

/// Linux gives the folder of a process's threads one link for each, and two more.
pub(crate) fn has_threads() -> Option<bool> {
    // SAFETY: a file's status is plain numbers, the call writes only to it, and the path ends in zero.
    let links = || unsafe {
        let mut folder: libc::stat = core::mem::zeroed();
        (libc::stat(c"/proc/self/task".as_ptr(), &raw mut folder) == 0).then_some(folder.st_nlink)
    };
    cfg!(target_os = "linux").then(|| crate::os::system::keeping_errno(links))?.map(|links| links > 3)
}

pub(crate) fn register(handlers: Handlers) -> bool {
    // SAFETY: the handlers are safe functions.
    unsafe { libc::pthread_atfork(Some(handlers.prepare), Some(handlers.parent), Some(handlers.child)) == 0 }
}

#[cfg(has_guard)]
pub(crate) fn object_finder() -> Option<core::ptr::NonNull<u8>> {
    None
}

pub(crate) fn lock_streams() -> bool {
    false
}

pub(crate) fn unlock_streams(_in_child: bool) {}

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
