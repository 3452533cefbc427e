//! What a thread keeps for itself: a cache for each allocator that it uses, until it ends.

use super::cache::Cache;
use super::central::Central;
use core::cell::Cell;
use core::fmt;
use core::ptr::NonNull;

/// A thread gets a cache after this many calls. One that allocates little needs none, and one that frees
/// after its destructors have run must not get one.
const UNCACHED_CALLS: u32 = 16;
/// The count of a thread that has ended, or is in the middle of getting a cache.
const BARRED: u32 = u32::MAX;

/// One thread's state. All zeros is that of a new thread. Not public API: the C library keeps its own.
#[repr(C)]
pub struct Local {
    /// The address of the allocator that `cache` is for, or zero.
    owner: Cell<usize>,
    /// The cache used last. The others follow from it.
    cache: Cell<Option<&'static Cache>>,
    calls: Cell<u32>,
}

impl Local {
    pub(super) const fn new() -> Self {
        Local { owner: Cell::new(0), cache: Cell::new(None), calls: Cell::new(0) }
    }

    /// The cache used last, if it is for the allocator at `owner`, which is not zero.
    #[inline(always)]
    pub(super) fn cache_of(&self, owner: usize) -> Option<&'static Cache> {
        // SAFETY: `self.owner` is zero whenever there is no cache.
        (self.owner.get() == owner).then(|| unsafe { self.cache.get().unwrap_unchecked() })
    }

    fn set_first(&self, cache: Option<&'static Cache>) {
        self.cache.set(cache);
        self.owner.set(cache.map_or(0, |cache| cache.owner.get()));
    }

    /// This thread's cache for `central`, which becomes the first.
    #[inline]
    pub(super) fn find(&self, central: &Central) -> Option<&'static Cache> {
        self.cache_of(central.address()).or_else(|| {
            let mut link = &self.cache;
            while link.get()?.owner.get() != central.address() {
                link = &link.get()?.next;
            }
            let cache = link.get()?;
            link.set(cache.next.replace(self.cache.get()));
            self.set_first(Some(cache));
            Some(cache)
        })
    }

    /// Counts a call that found no cache, and makes one if it is time. The value must stay where it is
    /// until the thread ends.
    #[cold]
    pub(super) fn enrol(&self, central: &Central) -> Option<&'static Cache> {
        let calls = self.calls.replace(BARRED);
        // Asked for at the first call, so that the destructor bars a thread that has no cache yet.
        let will_retire = calls != BARRED && (calls > 0 || thread::retire_at_exit(self));
        let cache = (will_retire && calls == UNCACHED_CALLS).then(|| central.enrol()).flatten();
        self.calls.set(match cache {
            Some(_) => calls,
            None if will_retire => calls % UNCACHED_CALLS + 1,
            None => calls,
        });
        cache?.next.set(self.cache.get());
        self.set_first(cache);
        cache
    }

    /// Gives up the first cache, if there is one.
    pub(super) fn retire_first(&self) -> Option<()> {
        let cache = self.cache.get()?;
        self.set_first(cache.next.get());
        // SAFETY: the cache is this thread's, from its owner, and nothing leads to it any more.
        unsafe { Central::at(cache.owner.get()).retire(NonNull::from(cache)) };
        Some(())
    }

    /// Gives up every cache for good. Later calls go to the store.
    pub(super) fn retire(&self) {
        self.calls.set(BARRED);
        while self.retire_first().is_some() {}
    }
}

impl fmt::Debug for Local {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Local").finish_non_exhaustive()
    }
}

pub(super) use thread::with;

/// Here thread-local storage outlives a pthread key's destructor.
#[cfg(target_os = "linux")]
mod thread {
    use super::Local;
    use core::ffi::c_void;

    std::thread_local! {
        static LOCAL: Local = const { Local::new() };
    }

    #[inline(always)]
    pub(in crate::hosted) fn with<T>(work: impl FnOnce(&Local) -> T) -> T {
        // SAFETY: the value has no destructor, so it lasts as long as the thread. The closure stays this
        // small so that `with` is always inlined.
        work(unsafe { &*LOCAL.with(core::ptr::from_ref) })
    }

    pub(super) fn retire_at_exit(local: &Local) -> bool {
        unsafe extern "C" fn retire(local: *mut c_void) {
            // SAFETY: the key's value is the `Local` of the thread that is ending.
            unsafe { &*local.cast::<Local>() }.retire();
        }
        // A model's threads share one real thread, and retire by hand.
        cfg!(all(test, loom)) || crate::os::thread::on_exit(retire, core::ptr::from_ref(local).cast())
    }
}

/// Elsewhere the storage may be freed first, so the standard library's destructor is used.
#[cfg(not(target_os = "linux"))]
mod thread {
    use super::{BARRED, Local};

    struct Owned(Local);

    impl Drop for Owned {
        fn drop(&mut self) {
            self.0.retire();
        }
    }

    std::thread_local! {
        static LOCAL: Owned = const { Owned(Local::new()) };
    }

    #[inline(always)]
    pub(in crate::hosted) fn with<T>(work: impl FnOnce(&Local) -> T) -> T {
        match LOCAL.try_with(|owned| core::ptr::from_ref(&owned.0)) {
            // SAFETY: the value is dropped only between calls to the allocator.
            Ok(local) => work(unsafe { &*local }),
            Err(_) => work(&Local { calls: BARRED.into(), ..Local::new() }),
        }
    }

    pub(super) fn retire_at_exit(_: &Local) -> bool {
        true
    }
}
