//! Who is inside a recorder, where threads can be told apart, and whether its lock and sink are safe to use.

#[cfg(has_os)]
pub(super) use hosted::Holder;

#[cfg(has_os)]
mod hosted {
    use crate::os::{fork, thread};
    use core::sync::atomic::AtomicUsize;
    use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

    const HALF: u32 = usize::BITS / 2;

    pub(in crate::inspect) struct Holder {
        /// The id of the thread that has the lock, or zero. Relaxed: a thread asks only whether it stored this
        /// itself.
        thread: AtomicUsize,
        /// The [`fork::generation`] of the last call, above the number of calls that have the lock or wait for
        /// it. Acquire and release keep every use of the lock within that count.
        calls: AtomicUsize,
    }

    impl Holder {
        pub(in crate::inspect) const fn new() -> Self {
            Holder { thread: AtomicUsize::new(0), calls: AtomicUsize::new(0) }
        }

        pub(in crate::inspect) fn is_this_thread(&self) -> bool {
            self.thread.load(Relaxed) == thread::id()
        }

        pub(in crate::inspect) fn set(&self, is_held: bool) {
            self.thread.store(if is_held { thread::id() } else { 0 }, Relaxed);
        }

        /// Counts a call, unless the lock or the sink may be waiting for a thread that is gone, or for this one.
        pub(in crate::inspect) fn enter(&self) -> bool {
            let now = fork::generation() << HALF;
            let count = |calls: usize| {
                let (generation, others) = (calls >> HALF, calls << HALF >> HALF);
                let is_inherited = generation != 0 && generation != now >> HALF;
                // With one thread, the other call is the one that a signal has interrupted.
                let others_are_stuck = || {
                    is_inherited
                        || fork::is_under_way_here()
                        || fork::is_single_threaded()
                        || thread::others_were_killed()
                };
                let sink_may_be_stuck = is_inherited && fork::lost_threads_since(generation);
                (!(sink_may_be_stuck || others > 0 && others_are_stuck())).then_some(now + others + 1)
            };
            !fork::is_unfinished_child() && self.calls.fetch_update(Acquire, Relaxed, count).is_ok()
        }

        pub(in crate::inspect) fn leave(&self) {
            self.calls.fetch_sub(1, Release);
        }

        /// Runs a call of the inner allocator, whose own lock may know nothing of `fork`.
        pub(in crate::inspect) fn undivided<T>(call: impl FnOnce() -> T) -> T {
            crate::hosted::link_hooks();
            fork::undivided(call)
        }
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

    pub(super) fn enter(&self) -> bool {
        true
    }

    pub(super) fn leave(&self) {}

    pub(super) fn undivided<T>(call: impl FnOnce() -> T) -> T {
        call()
    }
}
