//! The lock of `SnugAlloc`: one word, zero when unlocked, that can be held across `fork`.

use super::{thread, wait};
use crate::support::sync::{SyncWord, Watch};
use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// All zeros is an unlocked mutex around a `T` of all zeros.
pub(crate) struct Mutex<T> {
    word: Word,
    value: UnsafeCell<T>,
    watch: Watch,
}

// SAFETY: the value is reached only through a guard, and there is one guard at a time.
unsafe impl<T: Send> Sync for Mutex<T> {}

/// Unlocked. Any other value is the id of the thread that has a guard, or that id's complement if it holds the lock
/// with no guard.
const OPEN: usize = 0;

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        Mutex { word: Word(SyncWord::new(OPEN)), value: UnsafeCell::new(value), watch: Watch::new() }
    }

    #[inline]
    pub(crate) fn lock(&self) -> Guard<'_, T> {
        let afterwards = self.word.lock();
        self.watch.write();
        Guard { mutex: self, afterwards }
    }

    /// The lock, unless that means waiting.
    #[inline]
    pub(crate) fn try_lock(&self) -> Option<Guard<'_, T>> {
        let afterwards = self.word.try_lock()?;
        self.watch.write();
        Some(Guard { mutex: self, afterwards })
    }

    /// # Safety
    /// This thread [`hold`](Hold::hold)s the lock, and neither takes a guard nor lets go, while the reference lives.
    pub(crate) unsafe fn held(&self) -> &T {
        self.watch.read();
        // SAFETY: the caller guarantees that this thread holds the lock, and takes no guard while the reference lives.
        unsafe { &*self.value.get() }
    }

    /// Whether this thread has the lock in either way, for an assertion. Under loom it is always true: the load would
    /// add schedules, and loom detects a missing lock by itself.
    pub(crate) fn is_ours(&self) -> bool {
        cfg!(all(test, loom)) || self.is_taken_by(Taker::ThisThread)
    }

    /// Whether this thread [`hold`](Hold::hold)s the lock.
    pub(crate) fn is_held_here(&self) -> bool {
        self.word.is_held_here()
    }
}

/// A mutex's word. Locking returns the value to store at unlock.
struct Word(SyncWord);

impl Word {
    /// Acquire: the holder sees all that was written before the last release.
    #[inline(always)]
    fn try_acquire(&self, thread: usize) -> Option<usize> {
        self.0.compare_exchange(OPEN, thread, Acquire, Relaxed).ok()
    }

    /// A thread that holds the lock is let in, because other libraries' fork handlers may allocate.
    #[inline(never)]
    fn try_lock(&self) -> Option<usize> {
        let thread = thread::id();
        // Relaxed: the store hands nothing to another thread.
        let enter = || self.is_held_here().then(|| self.0.store(thread, Relaxed)).map(|()| !thread);
        self.try_acquire(thread).or_else(enter)
    }

    #[inline(never)]
    fn lock(&self) -> usize {
        self.try_acquire(thread::id()).unwrap_or_else(|| self.wait())
    }

    #[cold]
    fn wait(&self) -> usize {
        // Relaxed: the load only tells when to try.
        let attempt = || (self.0.load(Relaxed) == OPEN).then(|| self.try_acquire(thread::id()))?;
        self.is_held_here().then(|| self.try_lock()).flatten().unwrap_or_else(|| wait::until(attempt))
    }

    fn is_held_here(&self) -> bool {
        // Relaxed: only this thread stores its own id.
        self.0.load(Relaxed) == !thread::id()
    }
}

/// A lock that can be kept with no guard, whatever it guards.
pub(crate) trait Hold {
    /// Waits for the lock, and keeps it.
    fn hold(&self);

    /// Unlocks, if this thread holds the lock or the one that this thread was forked from did.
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
            // Release: the next holder sees all that this one wrote.
            self.word.0.store(OPEN, Release);
        }
    }

    fn is_taken_by(&self, whom: Taker) -> bool {
        // Relaxed: a thread sees its own stores, and asks about the others only once they are dead.
        match self.word.0.load(Relaxed) {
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
        self.mutex.word.0.store(self.afterwards, Release);
    }
}
