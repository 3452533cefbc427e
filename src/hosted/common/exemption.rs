//! Exempting a thread from every allocator's limit while it writes a profile.
//!
//! A profile is most wanted when memory is nearly used up. Writing one allocates through libraries that abort if a
//! request fails, so those requests must not fail. Nor may they take the room that other threads have left: see
//! [`Budget`](super::budget::Budget).

/// Whether this thread is exempt now.
#[inline(always)]
pub(crate) fn is_exempt() -> bool {
    cfg_select! {
        has_sampler => threads::includes_this(),
        _ => false,
    }
}

#[cfg(has_sampler)]
pub(crate) mod threads {
    use core::cell::Cell;
    use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    /// The exempt threads. While there is none, nobody asks for the thread-local variable, which in a library may
    /// allocate. Relaxed: a thread needs to see only its own change.
    static COUNT: AtomicUsize = AtomicUsize::new(0);

    std::thread_local! {
        static IS_EXEMPT: Cell<bool> = const { Cell::new(false) };
    }

    pub(crate) fn are_any() -> bool {
        COUNT.load(Relaxed) > 0
    }

    #[inline(never)]
    pub(super) fn includes_this() -> bool {
        are_any() && IS_EXEMPT.get()
    }

    /// Runs `work`, which must not switch stacks, with this thread exempt. Then, if no other thread is, it calls
    /// `when_all_are_done`.
    #[inline(never)]
    pub(crate) fn exempting_this<T>(work: impl FnOnce() -> T, when_all_are_done: fn()) -> T {
        struct End(fn());
        impl Drop for End {
            fn drop(&mut self) {
                IS_EXEMPT.set(false);
                if COUNT.fetch_sub(1, Relaxed) == 1 {
                    self.0();
                }
            }
        }
        IS_EXEMPT.set(true);
        COUNT.fetch_add(1, Relaxed);
        let _end = End(when_all_are_done);
        work()
    }
}
