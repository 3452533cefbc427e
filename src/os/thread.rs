//! Threads: their ids and their ends.

pub(crate) use super::system::unnoticed;
#[cfg(all(test, loom))]
pub(crate) use crate::support::sync::model::thread_id as id;
#[cfg(target_os = "linux")]
pub(crate) use key::{end_hooks, on_exit};

/// This thread's id, which the child of a `fork` inherits. Neither it nor its complement is zero or another
/// thread's id, whether the system counts its threads, from 0 or from 1, or names them by aligned addresses.
#[cfg(not(all(test, loom)))]
#[inline]
pub(crate) fn id() -> usize {
    // The thread pointer takes one instruction to read, where the C library's name for the thread takes a call.
    let named = cfg_select! {
        has_thread_pointer => super::thread_pointer::thread_pointer(),
        _ => super::system::thread_name(),
    };
    #[cfg(test)]
    let named = super::test_seam::THREAD_NAME.get().unwrap_or(named);
    named.wrapping_add(1)
}

/// Whether the process is ending, and the system has killed all other threads wherever they were. Only Windows
/// runs a program's code after that.
#[inline]
pub(crate) fn others_were_killed() -> bool {
    #[cfg(test)]
    if super::test_seam::OTHERS_WERE_KILLED.get() {
        return true;
    }
    super::system::others_were_killed()
}

/// A `thread_local!` with a destructor would call the system's malloc. A pthread key does not, unless the
/// program has made 32 others first.
#[cfg(target_os = "linux")]
mod key {
    use core::ffi::c_void;
    use core::sync::atomic::AtomicUsize;
    use core::sync::atomic::Ordering::{AcqRel, Acquire};

    const NONE: usize = 0;
    const DELETED: usize = usize::MAX;
    /// The key plus one. Acquire and release: its users see the C library's record of it. No loom model
    /// covers this, because that record is out of loom's sight.
    static KEY: AtomicUsize = AtomicUsize::new(NONE);

    /// Has `hook` called with `value`, which is not null, when this thread ends. Every call gives the same
    /// `hook`. It gives the value that this replaces, or null. It fails when the keys have run out or this code is being unloaded.
    pub(crate) fn on_exit(
        hook: unsafe extern "C" fn(*mut c_void),
        value: *const c_void,
    ) -> Option<*mut c_void> {
        // SAFETY: each call gets a key that exists, or a place for one.
        crate::os::system::keeping_errno(|| unsafe {
            let mut new = 0;
            if KEY.load(Acquire) == NONE
                && libc::pthread_key_create(&raw mut new, Some(hook)) == 0
                && KEY.compare_exchange(NONE, new as usize + 1, AcqRel, Acquire).is_err()
            {
                libc::pthread_key_delete(new);
            }
            match KEY.load(Acquire) {
                NONE | DELETED => None,
                key => Some(libc::pthread_getspecific((key - 1) as libc::pthread_key_t))
                    .filter(|_| libc::pthread_setspecific((key - 1) as libc::pthread_key_t, value) == 0),
            }
        })
    }

    /// Calls no more hooks: a thread that outlived `dlclose` would end by calling code that is gone. Gives the
    /// value that this thread's hook would have had, or null.
    pub(crate) fn end_hooks() -> *mut c_void {
        match KEY.swap(DELETED, AcqRel) {
            NONE | DELETED => core::ptr::null_mut(),
            // SAFETY: the key exists, and is deleted once.
            key => unsafe {
                let value = libc::pthread_getspecific((key - 1) as libc::pthread_key_t);
                libc::pthread_key_delete((key - 1) as libc::pthread_key_t);
                value
            },
        }
    }
}
