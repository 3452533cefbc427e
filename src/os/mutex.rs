//! The lock of `SnugAlloc`: one word, open when zero, and able to be held across `fork`.

use super::{thread, wait};
use crate::support::sync::{SyncWord, Watch};
use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// All zeros is an open lock around a `T` of all zeros.
pub(crate) struct Mutex<T> {
    word: SyncWord,
    value: UnsafeCell<T>,
    watch: Watch,
}

// SAFETY: the value is reached only through a guard, and there is one guard at a time.
unsafe impl<T: Send> Sync for Mutex<T> {}

/// Any other value is the id of the thread that has a guard, or that id's complement if it keeps the lock
/// with none.
const OPEN: usize = 0;

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        Mutex { word: SyncWord::new(OPEN), value: UnsafeCell::new(value), watch: Watch::new() }
    }

    /// Acquire: the holder sees all that was written before the last release.
    #[inline]
    fn try_acquire(&self, thread: usize) -> bool {
        self.word.compare_exchange(OPEN, thread, Acquire, Relaxed).is_ok()
    }

    #[inline]
    pub(crate) fn lock(&self) -> Guard<'_, T> {
        let thread = thread::id();
        let afterwards = if self.try_acquire(thread) { OPEN } else { self.wait(thread) };
        self.watch.write();
        Guard { mutex: self, afterwards }
    }

    /// The lock, unless that means waiting.
    #[inline]
    pub(crate) fn try_lock(&self) -> Option<Guard<'_, T>> {
        let thread = thread::id();
        let afterwards =
            if self.try_acquire(thread) { OPEN } else { self.is_held_here().then(|| self.wait(thread))? };
        self.watch.write();
        Some(Guard { mutex: self, afterwards })
    }

    /// # Safety
    /// This thread [`hold`](Hold::hold)s the lock, and neither takes a guard nor lets go, while the reference lives.
    pub(crate) unsafe fn held(&self) -> &T {
        self.watch.read();
        // SAFETY: the caller's promise.
        unsafe { &*self.value.get() }
    }

    /// Whether this thread [`hold`](Hold::hold)s the lock.
    pub(crate) fn is_held_here(&self) -> bool {
        // Relaxed: only this thread stores its own id.
        self.word.load(Relaxed) == !thread::id()
    }

    /// Gives the state to leave the lock in. A thread that holds it is let in, because other libraries'
    /// fork handlers may allocate.
    #[cold]
    fn wait(&self, thread: usize) -> usize {
        // Relaxed: the store hands nothing to another thread, and the load only tells when to try.
        if self.is_held_here() {
            self.word.store(thread, Relaxed);
            return !thread;
        }
        wait::until(|| (self.word.load(Relaxed) == OPEN && self.try_acquire(thread)).then_some(OPEN))
    }
}

/// A lock that can be kept with no guard, whatever it guards.
pub(crate) trait Hold {
    /// Waits for the lock, and keeps it.
    fn hold(&self);

    /// Opens the lock if this thread keeps it, or the one that this thread was forked from did.
    fn let_go(&self);

    /// Whether `whom` has the lock.
    fn is_taken_by(&self, whom: Taker) -> bool;
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Taker {
    ThisThread,
    /// This thread, with a guard.
    ThisCall,
    AnotherThread,
}

impl<T> Hold for Mutex<T> {
    fn hold(&self) {
        self.lock().afterwards = !thread::id();
    }

    fn let_go(&self) {
        if self.is_held_here() {
            // Release: as when a guard is dropped.
            self.word.store(OPEN, Release);
        }
    }

    fn is_taken_by(&self, whom: Taker) -> bool {
        // Relaxed: a thread sees its own stores, and asks about the others only once they are dead.
        match self.word.load(Relaxed) {
            OPEN => false,
            word if word == thread::id() => whom != Taker::AnotherThread,
            word if word == !thread::id() => whom == Taker::ThisThread,
            _ => whom == Taker::AnotherThread,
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
