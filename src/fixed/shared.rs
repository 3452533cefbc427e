//! A heap that several threads or interrupts share.

use crate::heap::Bookmarks;
use crate::heap::Heap;
use crate::lock::{Lock, with_no_unwinding};
use crate::support::sync::Watch;
use core::cell::UnsafeCell;

/// What a lock guards.
pub(crate) struct State {
    pub(crate) heap: Heap,
    pub(super) bookmarks: Bookmarks,
    /// Whether the heap is as it was when `version` was last asked for.
    is_unchanged: bool,
    version: usize,
}

impl State {
    pub(super) const fn new() -> Self {
        State { heap: Heap::new(), bookmarks: Bookmarks::NONE, is_unchanged: false, version: 0 }
    }

    #[inline(always)]
    pub(super) fn change(&mut self) -> &mut Heap {
        self.is_unchanged = false;
        &mut self.heap
    }

    /// A number that is another after a change.
    pub(super) fn version(&mut self) -> usize {
        if !core::mem::replace(&mut self.is_unchanged, true) {
            self.version = self.version.wrapping_add(1);
        }
        self.version
    }
}

/// A value behind any [`Lock`].
pub(super) struct Shared<L, T = State> {
    lock: L,
    value: UnsafeCell<T>,
    watch: Watch,
}

// SAFETY: the value is reached only under the lock, so it is sent between threads but never shared.
unsafe impl<L: Lock + Sync, T: Send> Sync for Shared<L, T> {}

// No panic can leave the value half changed: it would abort.
impl<L, T> core::panic::RefUnwindSafe for Shared<L, T> {}

impl<L: Lock, T> Shared<L, T> {
    pub(super) const fn new(value: T) -> Self {
        Shared { lock: L::INIT, value: UnsafeCell::new(value), watch: Watch::new() }
    }

    /// `work` is always the crate's own code, and never comes back here: some locks would let it in.
    #[inline(always)]
    pub(super) fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let locked = || {
            self.watch.write();
            // A known address would be loaded anew in every function, which takes more code than passing it.
            let value =
                if cfg!(favours_size) { core::hint::black_box(self.value.get()) } else { self.value.get() };
            // SAFETY: the lock keeps out other threads and interrupts, and `work` does not re-enter.
            work(unsafe { &mut *value })
        };
        with_no_unwinding(|| self.lock.with(locked))
    }
}

/// Any of the locked heaps, for code that need not be compiled once for each.
pub(crate) trait AnyHeap {
    /// Runs `work`, which is the crate's own code and does not allocate, under the lock.
    fn visit(&self, work: &mut dyn FnMut(&mut State));
}
