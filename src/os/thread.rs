//! Threads: their ids, their ends, their waits, and `fork`.

#[cfg(not(all(test, loom)))]
pub(crate) use super::system::thread_id as id;
#[cfg(all(test, loom))]
pub(crate) use crate::lock::sync::model::thread_id as id;
#[cfg(target_os = "linux")]
pub(crate) use key::on_exit;

/// Has `before` run ahead of every `fork`, and `after` behind it in both processes. The C library forgets
/// both if this code is unloaded. It may allocate, and then fail.
#[cfg(unix)]
pub(crate) fn on_fork(before: extern "C" fn(), after: extern "C" fn()) -> bool {
    // SAFETY: the handlers are safe functions.
    super::keeping_errno(|| unsafe { libc::pthread_atfork(Some(before), Some(after), Some(after)) == 0 })
}

/// Runs `work`, which may block, as an allocator must: `errno` is kept, and the thread is not cancelled.
pub(crate) fn unnoticed<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_os = "linux")]
    let work = || {
        unsafe extern "C" {
            fn pthread_setcancelstate(state: i32, old: *mut i32) -> i32;
        }
        const DISABLE: i32 = 1;
        let mut state = DISABLE;
        // SAFETY: both calls get a valid state, and a place for the old one.
        unsafe {
            pthread_setcancelstate(DISABLE, &raw mut state);
            let result = work();
            pthread_setcancelstate(state, &raw mut state);
            result
        }
    };
    super::keeping_errno(work)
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
