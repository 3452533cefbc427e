//! The lock of `SnugAlloc`: one word, open when zero, and able to be held across `fork`.

use super::{system, thread};
use crate::lock::backoff;
use crate::lock::sync::{Watch, Word};
use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// All zeros is an open lock around a `T` of all zeros.
pub(crate) struct Mutex<T> {
    word: Word,
    value: UnsafeCell<T>,
    watch: Watch,
}

// SAFETY: the value is reached only through a guard, and there is one guard at a time.
unsafe impl<T: Send> Sync for Mutex<T> {}

const OPEN: usize = 0;
const LOCKED: usize = 1;
/// Locked with no guard, for a `fork` or a look at the whole allocator.
const HELD: usize = 2;

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        Mutex { word: Word::new(OPEN), value: UnsafeCell::new(value), watch: Watch::new() }
    }

    /// Acquire: the holder sees all that was written before the last release.
    #[inline]
    fn try_lock(&self) -> bool {
        self.word.compare_exchange(OPEN, LOCKED, Acquire, Relaxed).is_ok()
    }

    #[inline]
    pub(crate) fn lock(&self) -> Guard<'_, T> {
        let afterwards = if self.try_lock() { OPEN } else { self.wait() };
        self.watch.write();
        Guard { mutex: self, afterwards }
    }

    /// # Safety
    /// This thread [`hold`](Hold::hold)s the lock, and takes no guard, while the reference lives.
    pub(crate) unsafe fn held(&self) -> &T {
        self.watch.read();
        // SAFETY: the caller's promise.
        unsafe { &*self.value.get() }
    }

    /// Gives the state to leave the lock in. The thread that holds it for a `fork` is let in, because
    /// other libraries' fork handlers may allocate.
    #[cold]
    fn wait(&self) -> usize {
        // Relaxed: the load only tells when to try, or finds what this very thread stored.
        let attempt = || match self.word.load(Relaxed) {
            OPEN => self.try_lock().then_some(OPEN),
            HELD if thread::is_forking() => {
                self.word.store(LOCKED, Relaxed);
                Some(HELD)
            }
            _ => None,
        };
        system::keeping_errno(|| backoff::retry(attempt))
    }
}

/// A lock that can be kept with no guard, whatever it guards.
pub(crate) trait Hold {
    /// Waits for the lock, and keeps it.
    fn hold(&self);

    /// Opens the lock if it is being kept.
    ///
    /// # Safety
    /// If so, it is kept by this thread, or by the one that this thread was forked from.
    unsafe fn let_go(&self);
}

impl<T> Hold for Mutex<T> {
    fn hold(&self) {
        self.lock().afterwards = HELD;
    }

    unsafe fn let_go(&self) {
        // Relaxed: only this thread stores `HELD`. Release: as when a guard is dropped.
        if self.word.load(Relaxed) == HELD {
            self.word.store(OPEN, Release);
        }
    }
}

pub(crate) struct Guard<'mutex, T> {
    mutex: &'mutex Mutex<T>,
    afterwards: usize,
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this is the only guard.
        unsafe { &*self.mutex.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this is the only guard.
        unsafe { &mut *self.mutex.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // Release: the next holder sees all that this one wrote.
        self.mutex.word.store(self.afterwards, Release);
    }
}
