//! Hearing of a thread's end, and of `fork`.

pub(crate) use super::system::thread_id as id;
#[cfg(unix)]
pub(crate) use fork::{is_forking, on_fork, set_forking};
#[cfg(target_os = "linux")]
pub(crate) use key::on_exit;

#[cfg(windows)]
pub(crate) fn is_forking() -> bool {
    false
}

#[cfg(unix)]
mod fork {
    use super::id;
    use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    /// The thread that is inside `fork`, or zero. Relaxed: a thread asks only whether it stored this itself.
    static FORKING: AtomicUsize = AtomicUsize::new(0);

    pub(crate) fn is_forking() -> bool {
        FORKING.load(Relaxed) == id()
    }

    /// One thread at a time may say so.
    pub(crate) fn set_forking(forking: bool) {
        FORKING.store(if forking { id() } else { 0 }, Relaxed);
    }

    /// Has `before` run ahead of every `fork`, and `after` behind it in both processes. The C library
    /// forgets both if this code is unloaded. It may allocate, and then fail.
    pub(crate) fn on_fork(before: extern "C" fn(), after: extern "C" fn()) -> bool {
        // SAFETY: the handlers are safe functions.
        crate::os::keeping_errno(|| unsafe { libc::pthread_atfork(Some(before), Some(after), Some(after)) == 0 })
    }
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
    /// `hook`. It fails when the keys have run out or this code is being unloaded.
    pub(crate) fn on_exit(hook: unsafe extern "C" fn(*mut c_void), value: *const c_void) -> bool {
        // SAFETY: each call gets a key that exists, or a place for one.
        crate::os::keeping_errno(|| unsafe {
            let mut new = 0;
            if KEY.load(Acquire) == NONE
                && libc::pthread_key_create(&raw mut new, Some(hook)) == 0
                && KEY.compare_exchange(NONE, new as usize + 1, AcqRel, Acquire).is_err()
            {
                libc::pthread_key_delete(new);
            }
            match KEY.load(Acquire) {
                NONE | DELETED => false,
                key => libc::pthread_setspecific((key - 1) as libc::pthread_key_t, value) == 0,
            }
        })
    }

    /// Without this, a thread that outlives `dlclose` would end by calling code that is gone.
    #[used]
    #[unsafe(link_section = ".fini_array")]
    static ON_UNLOAD: extern "C" fn() = {
        extern "C" fn delete_key() {
            match KEY.swap(DELETED, AcqRel) {
                NONE | DELETED => {}
                // SAFETY: the key exists, and is deleted once.
                key => _ = unsafe { libc::pthread_key_delete((key - 1) as libc::pthread_key_t) },
            }
        }
        delete_key
    };
}
