//! Where each thread's [`Local`] lies, and the two ways to it.
//!
//! A stackful coroutine may be suspended on one thread and resumed on another. The compiler does not know that, and
//! within one function it keeps a thread-local's address for as long as it likes. So only functions that are never
//! inlined name the variable. A hit that is inlined into the caller takes the [`Shortcut`] instead.

use super::local::Local;
#[cfg(has_sampler)]
use super::sampling::Sampling;
use crate::hosted::cache::Cache;
use crate::os::thread_pointer;
use crate::support::sync::{AtomicBool, AtomicIsize};
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

/// The distances from the thread pointer to parts of the `Local`, once they are known to be the same in every thread,
/// or else zero. Relaxed: every thread would store the same values.
pub(in crate::hosted) struct Shortcut {
    first_entry: AtomicIsize,
    #[cfg(has_sampler)]
    sampling: AtomicIsize,
}

impl Shortcut {
    pub(in crate::hosted) const fn new() -> Self {
        Shortcut {
            first_entry: AtomicIsize::new(0),
            #[cfg(has_sampler)]
            sampling: AtomicIsize::new(0),
        }
    }

    /// As [`Local::cache_of`], for this thread. With no distance there is none.
    #[inline(always)]
    pub(in crate::hosted) fn cache_of(&self, owner: usize) -> Option<&'static Cache> {
        debug_assert!(owner % 2 == 1);
        // SAFETY: every id is odd, and the distance is zero or that of an entry. One that has this owner has the
        // exposed address of a cache, which lasts until its thread retires it or its allocator is dropped.
        unsafe { Some(at_address(thread_pointer::value_if_key_is(self.first_entry.load(Relaxed), owner)?)) }
    }

    /// As [`cache_of`](Self::cache_of), or else as [`Sampling::cache_at`] if the call `passes`, which must not switch stacks.
    #[cfg(has_sampler)]
    #[inline(always)]
    pub(in crate::hosted) fn cache_at(
        &self,
        gate: usize,
        passes: impl FnOnce(&Sampling) -> bool,
    ) -> Option<&'static Cache> {
        if let Some(cache) = self.cache_of(gate) {
            return Some(cache);
        }
        let distance = self.sampling.load(Relaxed);
        // SAFETY: every id is odd, and the distance is zero or that of a `Sampling`, which starts with a key and a
        // cache. One that has a key is exposed, and so is its cache, which lasts until it is retired or unmapped.
        unsafe {
            let cache = at_address(thread_pointer::value_if_key_is(distance, gate)?);
            passes(at_address(thread_pointer::address_at(distance))).then_some(cache)
        }
    }

    /// Finds the distances, if there are any. `local` is this thread's.
    #[inline(always)]
    pub(in crate::hosted) fn learn(&self, local: &Local) {
        // Whether this code is in a library, and need not ask again. Relaxed: it only saves work.
        static HAS_NONE: AtomicBool = AtomicBool::new(false);
        #[cold]
        fn ask(shortcut: &Shortcut, local: &Local) {
            match thread_pointer::fixed_distance_to(local.first_entry()) {
                Some(distance) => shortcut.first_entry.store(distance, Relaxed),
                None => HAS_NONE.store(true, Relaxed),
            }
            #[cfg(has_sampler)]
            shortcut
                .sampling
                .store(thread_pointer::fixed_distance_to(local.sampling.expose()).unwrap_or(0), Relaxed);
        }
        if cfg!(has_thread_pointer)
            && local.is_rusts
            && self.first_entry.load(Relaxed) == 0
            && !HAS_NONE.load(Relaxed)
        {
            ask(self, local);
        }
    }
}

/// # Safety
/// A `T` that lasts for `'a` has exposed this address.
#[inline(always)]
unsafe fn at_address<'a, T>(address: usize) -> &'a T {
    // SAFETY: the caller guarantees that the value is there. Without the hint, an `Option` of it is tested again.
    unsafe {
        core::hint::assert_unchecked(address != 0);
        &*ptr::with_exposed_provenance(address)
    }
}

/// Runs `work`, which must not switch stacks, on this thread's `Local`.
#[inline(never)]
pub(crate) fn with_local<T>(work: impl FnOnce(&Local) -> T) -> T {
    with_variable(work)
}

/// As [`with_local`], for a call that must be quick: its arguments go in registers, where a closure's captures would go
/// through memory.
#[inline(never)]
pub(in crate::hosted) fn with_local_and<A, B, C, T>(
    a: A,
    b: B,
    c: C,
    work: impl FnOnce(&Local, A, B, C) -> T,
) -> T {
    with_variable(
        #[inline(always)]
        |local| work(local, a, b, c),
    )
}

/// Here thread-local storage outlives a pthread key's destructor.
#[cfg(target_os = "linux")]
#[inline(always)]
fn with_variable<T>(work: impl FnOnce(&Local) -> T) -> T {
    std::thread_local! {
        static LOCAL: Local = const { Local::new() };
    }
    // SAFETY: the value has no destructor, so it lasts as long as the thread. The closure stays this
    // small so that `with` is always inlined.
    work(unsafe { &*LOCAL.with(ptr::from_ref) })
}

/// Elsewhere the storage may be freed first, so the standard library's destructor is used.
#[cfg(not(target_os = "linux"))]
#[allow(clippy::missing_const_for_thread_local, reason = "it is const, which clippy misses on Android")]
#[inline(always)]
fn with_variable<T>(work: impl FnOnce(&Local) -> T) -> T {
    struct Owned(Local);

    impl Drop for Owned {
        fn drop(&mut self) {
            self.0.retire();
        }
    }

    std::thread_local! {
        static LOCAL: Owned = const { Owned(Local::new()) };
    }
    match LOCAL.try_with(|owned| ptr::from_ref(&owned.0)) {
        // SAFETY: the value is dropped only between calls to the allocator.
        Ok(local) => work(unsafe { &*local }),
        Err(_) => work(&Local::ended()),
    }
}
