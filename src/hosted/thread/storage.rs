//! Where each thread's [`Local`] lies.

use super::local::Local;

/// Runs `work` on this thread's. Here thread-local storage outlives a pthread key's destructor.
#[cfg(target_os = "linux")]
#[inline(always)]
pub(crate) fn with_local<T>(work: impl FnOnce(&Local) -> T) -> T {
    std::thread_local! {
        static LOCAL: Local = const { Local::new() };
    }
    // SAFETY: the value has no destructor, so it lasts as long as the thread. The closure stays this
    // small so that `with` is always inlined.
    work(unsafe { &*LOCAL.with(core::ptr::from_ref) })
}

/// Elsewhere the storage may be freed first, so the standard library's destructor is used.
#[cfg(not(target_os = "linux"))]
#[inline(always)]
pub(crate) fn with_local<T>(work: impl FnOnce(&Local) -> T) -> T {
    struct Owned(Local);

    impl Drop for Owned {
        fn drop(&mut self) {
            self.0.retire();
        }
    }

    std::thread_local! {
        static LOCAL: Owned = const { Owned(Local::new()) };
    }
    match LOCAL.try_with(|owned| core::ptr::from_ref(&owned.0)) {
        // SAFETY: the value is dropped only between calls to the allocator.
        Ok(local) => work(unsafe { &*local }),
        Err(_) => work(&Local::ended()),
    }
}
