//! What a thread keeps for itself: a cache for each allocator that it uses, until it ends.

use super::cache::Cache;
use super::central::Central;
use super::registry::{self, NO_ID};
use core::cell::Cell;
use core::fmt;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::compiler_fence;

/// A thread gets a cache after this many calls. One that allocates little needs none, and one that frees
/// after its destructors have run must not get one.
const UNCACHED_CALLS: u32 = 16;
/// The count of a thread that has ended, or is in the middle of getting a cache.
const BARRED: u32 = u32::MAX;
/// The caches that a thread remembers. For any other, it asks the allocator.
const RECENT: usize = 6;

/// An allocator may be dropped at any time, with all its caches. Its id is never used again, so an entry is
/// followed only by someone who has that allocator.
#[derive(Clone, Copy)]
struct Entry {
    /// The allocator's id, or zero if there is no cache.
    owner: usize,
    cache: Option<NonNull<Cache>>,
}

impl Entry {
    const NONE: Entry = Entry { owner: 0, cache: None };
}

/// One thread's state. All zeros is that of a new thread. Not public API: the C library keeps its own.
#[repr(C)]
pub struct Local {
    /// The one used last comes first.
    recent: [Cell<Entry>; RECENT],
    calls: Cell<u32>,
    /// Whether an entry has ever dropped off the end.
    has_forgotten: Cell<bool>,
    is_in_slow_call: Cell<bool>,
}

impl Local {
    pub(super) const fn new() -> Self {
        Local {
            recent: [const { Cell::new(Entry::NONE) }; RECENT],
            calls: Cell::new(0),
            has_forgotten: Cell::new(false),
            is_in_slow_call: Cell::new(false),
        }
    }

    fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    /// The cache used last, if it is for the allocator with the id `owner`, which the caller has borrowed.
    #[inline(always)]
    pub(super) fn cache_of(&self, owner: usize) -> Option<&'static Cache> {
        let first = self.recent[0].get();
        // SAFETY: no id is zero, and a cache lasts until its thread retires it or its allocator is dropped.
        (first.owner == owner).then(|| unsafe { first.cache.unwrap_unchecked().as_ref() })
    }

    /// Runs a slow call, and tells it whether it is inside another: a signal handler's is, and so is one that the
    /// C library makes while the thread is enrolled.
    #[inline(always)]
    pub(super) fn slow_call<T>(&self, work: impl FnOnce(bool) -> T) -> T {
        let is_nested = self.is_in_slow_call.replace(true);
        // A handler on this thread sees the flag for as long as the work lasts.
        compiler_fence(SeqCst);
        let result = work(is_nested);
        compiler_fence(SeqCst);
        self.is_in_slow_call.set(is_nested);
        result
    }

    /// Puts `entry` first, and moves the others up to its old place, or off the end.
    fn remember(&self, entry: Entry) {
        let mut moving = entry;
        for place in &self.recent {
            moving = place.replace(moving);
            if moving.owner == entry.owner || moving.owner == 0 {
                return;
            }
        }
        self.has_forgotten.set(true);
    }

    /// This thread's cache for `central`, which becomes the first.
    #[inline]
    pub(super) fn find(&self, central: &Central) -> Option<&'static Cache> {
        self.cache_of(central.id.load(Relaxed)).or_else(|| self.switch_to(central))
    }

    #[inline(never)]
    fn switch_to(&self, central: &Central) -> Option<&'static Cache> {
        let owner = central.id.load(Relaxed);
        let remembered = self.recent.iter().map(Cell::get).find(|entry| entry.owner == owner);
        let forgotten = || self.has_forgotten.get().then(|| central.cache_for(self.address()))?;
        self.remember(remembered.or_else(|| Some(Entry { owner, cache: Some(forgotten()?.into()) }))?);
        self.cache_of(owner)
    }

    /// Counts a call that found no cache, and makes one if it is time. The value must stay where it is
    /// until the thread ends.
    #[cold]
    pub(super) fn enrol(&self, central: &Central) -> Option<&'static Cache> {
        let (calls, owner) = (self.calls.replace(BARRED), central.id.load(Relaxed));
        // Asked for at the first call, so that the destructor bars a thread that has no cache yet.
        let will_retire = calls != BARRED && (calls > 0 || thread::retire_at_exit(self));
        let is_time = will_retire && calls == UNCACHED_CALLS && owner != NO_ID;
        let cache = is_time.then(|| central.enrol(self.address())).flatten();
        self.calls.set(match cache {
            Some(_) => calls,
            None if will_retire => calls % UNCACHED_CALLS + 1,
            None => calls,
        });
        cache.inspect(|&cache| self.remember(Entry { owner, cache: Some(cache.into()) }))
    }

    /// Gives up every cache for good. Later calls go to the store.
    pub(super) fn retire(&self) {
        self.calls.set(BARRED);
        let owners = self.recent.each_ref().map(|entry| entry.replace(Entry::NONE).owner);
        let has_forgotten = self.has_forgotten.replace(false);
        if crate::os::thread::others_were_killed() {
            return;
        }
        // SAFETY: this is the thread's own `Local`, and it has no way to its caches any more.
        let retire = |central: &Central| unsafe { central.retire(self.address()) };
        if has_forgotten {
            registry::visit(0..=usize::MAX, retire);
        } else {
            owners
                .into_iter()
                .filter(|&owner| owner != 0)
                .for_each(|owner| registry::visit(owner..=owner, retire));
        }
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
