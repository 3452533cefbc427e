//! The locks that a [`LockedHeap`](crate::LockedHeap) or a [`StaticHeap`](crate::StaticHeap) can stand behind.
//!
//! | Lock | Use it when |
//! |---|---|
//! | [`Spin`] | Threads or cores share the heap, and no interrupt or signal handler allocates |
//! | `CriticalSection` | An interrupt handler allocates, or the processor has no compare-and-swap |
//! | Any [`lock_api::RawMutex`] | An RTOS has a mutex of its own. It must not allocate from the heap. |
//! | `LockApi04<M>` | The same, for a mutex `M` that implements version 0.4 of `lock_api` |

// It owns no memory, and touches `os` only to let a waiting thread sleep.

pub use lock_api;

#[cfg(has_os)]
use crate::os::wait::pause;
#[cfg(target_has_atomic = "8")]
use crate::support::backoff;
#[cfg(all(target_has_atomic = "8", not(has_os)))]
use crate::support::backoff::spin as pause;
use core::fmt;
use lock_api::RawMutex;

/// Runs closures one at a time.
///
/// It takes a closure, and gives no guard, because critical sections must end in the reverse order of
/// their starts. Only a [`GrowingHeap`](crate::GrowingHeap), an [`Arena`](crate::Arena) and a
/// [`Recorder`](crate::inspect::Recorder) run their caller's code inside `with`: a source, a parent, a sink or an inner
/// allocator. That may take another lock, so a lock for one of those must allow nesting: it restores the interrupts' state,
/// and shares no mutex with other values.
///
/// ```
/// use core::{cell::Cell, marker::PhantomData};
/// use snugalloc::{StaticHeap, lock::Lock};
///
/// /// No lock at all, for a heap that stays on one thread.
/// struct Unshared(PhantomData<Cell<()>>);
///
/// // SAFETY: the type is not `Sync`, so only one thread at a time can call `with`.
/// unsafe impl Lock for Unshared {
///     const INIT: Self = Unshared(PhantomData);
///
///     fn with<T>(&self, work: impl FnOnce() -> T) -> T {
///         work()
///     }
/// }
///
/// assert!(StaticHeap::<256, Unshared>::new().c_malloc(100).is_ok());
/// ```
///
/// # Safety
/// Two closures given to one value never run at once, whether on two threads or through an interrupt,
/// and each sees all that the earlier ones wrote.
#[cfg_attr(
    not(target_has_atomic = "8"),
    diagnostic::on_unimplemented(
        message = "`{Self}` cannot lock a heap on a processor without compare-and-swap",
        note = "turn on snugalloc's feature `critical-section`, and use `snugalloc::lock::CriticalSection`, \
                as in `StaticHeap<8192, CriticalSection>`"
    )
)]
pub unsafe trait Lock {
    /// An open lock.
    const INIT: Self;

    /// Runs `work` while holding the lock. If it panics, the heaps abort the program.
    fn with<T>(&self, work: impl FnOnce() -> T) -> T;
}

#[diagnostic::do_not_recommend]
// SAFETY: a `RawMutex` promises exclusion and ordering.
unsafe impl<R: RawMutex> Lock for R {
    const INIT: Self = R::INIT;

    #[inline(always)]
    fn with<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Unlock<'lock, R: RawMutex>(&'lock R, Option<R::Guard>);

        impl<R: RawMutex> Drop for Unlock<'_, R> {
            fn drop(&mut self) {
                if let Some(guard) = self.1.take() {
                    // SAFETY: the guard is from locking this mutex, in this context.
                    unsafe { self.0.unlock(guard) };
                }
            }
        }

        let _unlock = Unlock(self, Some(self.lock()));
        work()
    }
}

/// Makes a [`Lock`] of a raw mutex that implements version 0.4 of `lock_api`.
///
/// ```
/// use snugalloc::{StaticHeap, lock::LockApi04};
/// static HEAP: StaticHeap<8192, LockApi04<spin::Mutex<()>>> = StaticHeap::new();
/// assert!(HEAP.c_malloc(100).is_ok());
/// ```
#[cfg(feature = "lock-api-04")]
pub struct LockApi04<M>(lock_api_04::Mutex<M, ()>);

#[cfg(feature = "lock-api-04")]
// SAFETY: the closure runs under the mutex's guard.
unsafe impl<M: lock_api_04::RawMutex> Lock for LockApi04<M> {
    const INIT: Self = LockApi04(lock_api_04::Mutex::const_new(M::INIT, ()));

    #[inline(always)]
    fn with<T>(&self, work: impl FnOnce() -> T) -> T {
        let _guard = self.0.lock();
        work()
    }
}

#[cfg(feature = "lock-api-04")]
impl<M> fmt::Debug for LockApi04<M> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("LockApi04")
    }
}

/// Runs `work`. A panic there aborts: an allocator must not unwind, and a lock or a trace's
/// sink may be anybody's code.
#[inline(always)]
pub(crate) fn with_no_unwinding<T>(work: impl FnOnce() -> T) -> T {
    struct Abort;

    impl Drop for Abort {
        fn drop(&mut self) {
            panic!("snugalloc: a panic cannot leave the allocator");
        }
    }

    let abort = Abort;
    let result = work();
    core::mem::forget(abort);
    result
}

/// A spinlock. With the feature `std`, a long wait yields and then sleeps.
///
/// It deadlocks if its holder cannot run again before the waiter ends: when an interrupt or signal
/// handler allocates, when a task of higher priority does so on the same core, or in the child of a
/// `fork` made while another thread held it. It needs compare-and-swap.
///
/// ```
/// use snugalloc::lock::{Lock, Spin};
/// assert_eq!(Spin::INIT.with(|| 1 + 1), 2);
/// ```
pub struct Spin {
    #[cfg(target_has_atomic = "8")]
    mutex: spin::mutex::SpinMutex<()>,
    #[cfg(not(target_has_atomic = "8"))]
    _unusable: (),
}

#[cfg(target_has_atomic = "8")]
// SAFETY: the closure runs under the mutex's guard.
unsafe impl Lock for Spin {
    const INIT: Self = Spin { mutex: spin::mutex::SpinMutex::new(()) };

    #[inline(always)]
    fn with<T>(&self, work: impl FnOnce() -> T) -> T {
        let attempt = || if self.mutex.is_locked() { None } else { self.mutex.try_lock() };
        let _guard = self.mutex.try_lock().unwrap_or_else(|| backoff::retry(pause, attempt));
        work()
    }
}

impl fmt::Debug for Spin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Spin")
    }
}

/// The program's [`critical_section`], which on one core turns interrupts off. Interrupt handlers may
/// allocate, and it needs no compare-and-swap.
///
/// ```
/// use snugalloc::{StaticHeap, lock::CriticalSection};
/// static HEAP: StaticHeap<8192, CriticalSection> = StaticHeap::new();
/// assert!(HEAP.c_malloc(100).is_ok());
/// ```
#[cfg(feature = "critical-section")]
#[derive(Debug)]
#[non_exhaustive]
pub struct CriticalSection;

#[cfg(feature = "critical-section")]
// SAFETY: critical sections exclude each other, and order memory as a lock does.
unsafe impl Lock for CriticalSection {
    const INIT: Self = CriticalSection;

    #[inline(always)]
    fn with<T>(&self, work: impl FnOnce() -> T) -> T {
        /// `critical_section::with` does the same, but is not inlined where a heap has two calls of it.
        struct Release(critical_section::RestoreState);

        impl Drop for Release {
            #[inline(always)]
            fn drop(&mut self) {
                // SAFETY: the state is from the section that began last, since those inside `work` have ended.
                unsafe { critical_section::release(self.0) };
            }
        }

        // SAFETY: the section ends when this call does.
        let _release = Release(unsafe { critical_section::acquire() });
        work()
    }
}
