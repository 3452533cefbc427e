//! The lock of `SnugAlloc`: a word that names its holder, so that it can be held across `fork`. Waiters sleep.

use super::parking::Sleepers;
use super::thread;
#[cfg(counted)]
use crate::support::sync::counted;
use crate::support::sync::{SyncWord, Watch};
use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Figures about a locked `T` that any thread may read with no lock. They are brought up to date at each unlocking.
pub(crate) trait Summary<T> {
    fn update(&self, value: &T);
}

impl<T> Summary<T> for () {
    #[inline(always)]
    fn update(&self, _: &T) {}
}

/// All zeros is an unlocked mutex around a `T` of all zeros.
#[repr(C)]
pub(crate) struct Mutex<T, S = ()> {
    word: Word,
    summary: S,
    value: UnsafeCell<T>,
    watch: Watch,
}

// SAFETY: the value is reached only through a guard, and there is one guard at a time.
unsafe impl<T: Send, S: Sync> Sync for Mutex<T, S> {}

/// Unlocked. Any other value is the id of the thread that has a guard, or that id's complement if it holds the lock
/// with no guard.
const OPEN: usize = 0;

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        let word = Word { holder: SyncWord::new(OPEN), sleepers: Sleepers::new() };
        Mutex { word, summary: (), value: UnsafeCell::new(value), watch: Watch::new() }
    }

    /// Where the value lies, for one that is too large to pass through the stack.
    ///
    /// # Safety
    /// `place` is memory for a mutex.
    #[cfg(has_guard)]
    pub(crate) unsafe fn value_at(place: *mut Self) -> *mut T {
        // SAFETY: the caller guarantees that the field is within that memory.
        UnsafeCell::raw_get(unsafe { &raw const (*place).value })
    }
}

impl<T, S: Summary<T>> Mutex<T, S> {
    pub(crate) fn summary(&self) -> &S {
        &self.summary
    }

    #[inline]
    pub(crate) fn lock(&self) -> Guard<'_, T, S> {
        let afterwards = self.word.lock();
        self.watch.write();
        Guard { mutex: self, afterwards }
    }

    /// The lock, unless that means waiting.
    #[inline]
    pub(crate) fn try_lock(&self) -> Option<Guard<'_, T, S>> {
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

/// The part of a mutex that is the same for every `T`. Locking returns the value to store at unlock.
struct Word {
    holder: SyncWord,
    sleepers: Sleepers,
}

impl Word {
    /// Acquire: the holder sees all that was written before the last release.
    #[inline(always)]
    fn try_acquire(&self) -> Option<usize> {
        let taken = self.holder.compare_exchange(OPEN, thread::id(), Acquire, Relaxed).ok();
        #[cfg(counted)]
        taken.inspect(|_| counted::note(counted::Event::Lock(core::ptr::from_ref(self).addr())));
        taken
    }

    /// It writes nothing while another thread has the lock. A thread that holds the lock is let in, because other
    /// libraries' fork handlers may allocate.
    #[inline(never)]
    fn try_lock(&self) -> Option<usize> {
        let thread = thread::id();
        // Relaxed: the load only tells when to try, and the store hands nothing to another thread.
        match self.holder.load(Relaxed) {
            OPEN => self.try_acquire(),
            holder => (holder == !thread).then(|| self.holder.store(thread, Relaxed)).map(|()| holder),
        }
    }

    #[inline(always)]
    fn lock(&self) -> usize {
        self.try_acquire().unwrap_or_else(|| self.wait())
    }

    #[cold]
    #[inline(never)]
    fn wait(&self) -> usize {
        self.try_lock().unwrap_or_else(|| self.sleepers.wait_for(|| self.try_lock()))
    }

    /// Release: the next holder sees all that this one wrote.
    #[inline(always)]
    fn unlock(&self, afterwards: usize) {
        self.holder.store(afterwards, Release);
        self.sleepers.wake();
    }

    fn is_held_here(&self) -> bool {
        // Relaxed: only this thread stores its own id.
        self.holder.load(Relaxed) == !thread::id()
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

impl<T, S: Summary<T>> Hold for Mutex<T, S> {
    fn hold(&self) {
        self.lock().afterwards = !thread::id();
    }

    fn let_go(&self) {
        if self.is_held_here() {
            self.word.unlock(OPEN);
        }
    }

    fn is_taken_by(&self, whom: Taker) -> bool {
        // Relaxed: a thread sees its own stores, and asks about the others only once they are dead.
        match self.word.holder.load(Relaxed) {
            OPEN => false,
            word if word == thread::id() => whom != Taker::AnotherThread,
            word if word == !thread::id() => whom == Taker::ThisThread,
            _ => whom == Taker::AnotherThread,
        }
    }
}

pub(crate) struct Guard<'mutex, T, S: Summary<T> = ()> {
    mutex: &'mutex Mutex<T, S>,
    afterwards: usize,
}

impl<T, S: Summary<T>> Guard<'_, T, S> {
    /// Opens the lock while `work` runs, which must not unwind. The value may be different afterwards.
    #[inline]
    pub(crate) fn unlocked<R>(&mut self, work: impl FnOnce() -> R) -> R {
        self.mutex.summary.update(self);
        self.mutex.word.unlock(self.afterwards);
        let result = work();
        self.afterwards = self.mutex.word.lock();
        self.mutex.watch.write();
        result
    }
}

impl<T, S: Summary<T>> Deref for Guard<'_, T, S> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this is the only guard.
        unsafe { &*self.mutex.value.get() }
    }
}

impl<T, S: Summary<T>> DerefMut for Guard<'_, T, S> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this is the only guard.
        unsafe { &mut *self.mutex.value.get() }
    }
}

impl<T, S: Summary<T>> Drop for Guard<'_, T, S> {
    #[inline(always)]
    fn drop(&mut self) {
        self.mutex.summary.update(self);
        self.mutex.word.unlock(self.afterwards);
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use std::thread;

    #[test]
    fn many_threads_take_turns() {
        let mutex = Mutex::new(0);
        let add = |round: usize| {
            let mut guard = mutex.lock();
            let seen = *guard;
            round.is_multiple_of(100).then(thread::yield_now);
            *guard = seen + 1;
        };
        thread::scope(|scope| (0..16).for_each(|_| _ = scope.spawn(|| (0..5000).for_each(add))));
        assert_eq!(*mutex.lock(), 16 * 5000);
    }

    /// The wait lasts for some hundreds of a polling waiter's sleeps, and ends long before a sleep that nobody cuts short.
    #[test]
    #[cfg(all(target_os = "linux", not(emulated)))]
    fn waiters_sleep_until_they_are_woken() {
        use crate::os::test_seam::{SLEEPS, UNWOKEN_SLEEPS};
        use core::time::Duration;
        let (mutex, start) = (Mutex::new(()), std::sync::Barrier::new(4));
        let wait = || (start.wait(), drop(mutex.lock()), [SLEEPS.get(), UNWOKEN_SLEEPS.get()]).2;
        let counts = thread::scope(|scope| {
            let guard = mutex.lock();
            let waiters = [(); 3].map(|()| scope.spawn(wait));
            _ = (start.wait(), thread::sleep(Duration::from_millis(200)), drop(guard));
            waiters.map(|waiter| waiter.join().unwrap())
        });
        assert!(counts.iter().all(|&[sleeps, unwoken]| sleeps <= 4 && unwoken == 0), "{counts:?}");
    }
}
