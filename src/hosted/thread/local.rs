//! When a thread gets a cache, how it finds it again, and giving it up when the thread ends.

#[cfg(has_sampler)]
use super::sampling::Sampling;
use crate::hosted::cache::Cache;
use crate::hosted::chunks::chunk::MIN_PAGE;
use crate::hosted::instance::Instance;
use crate::hosted::instance::registry::{self, NO_ID};
use crate::os::thread;
use core::cell::Cell;
use core::fmt;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::compiler_fence;

/// A thread gets a cache and a shard after this many calls, with each page that it asks for counted as one more. One
/// that allocates little needs neither, and one that frees after its destructors have run must not get one.
const UNCACHED_CALLS: u32 = 16;
/// The count of a thread that has ended, or is in the middle of getting a cache.
const BARRED: u32 = u32::MAX;
/// The caches that a thread remembers, and searches one by one. For any other, it asks the allocator.
const RECENT: usize = 6;

/// An allocator may be dropped at any time, with all its caches. Its id is never used again, so an entry is
/// followed only by someone who has that allocator. A [`Shortcut`](super::Shortcut) reads it as two words.
#[derive(Clone, Copy)]
#[repr(C)]
struct Entry {
    /// The allocator's id, or zero if there is no cache.
    owner: usize,
    cache: Option<NonNull<Cache>>,
}

impl Entry {
    const NONE: Entry = Entry { owner: 0, cache: None };
}

/// One thread's state. Not public API: the C library keeps its own, which is all zeros in a new thread.
///
/// Invariants: an entry has a cache just if it has an owner, and no two have the same owner. A bound cache is one of
/// theirs. Each cache is in its allocator's list under this value's address.
#[repr(C)]
pub struct Local {
    /// The C library's cache, once it has bound it. It has one allocator, which is never dropped. It must stay first.
    bound: Cell<Option<NonNull<Cache>>>,
    #[cfg(has_sampler)]
    pub(in crate::hosted) sampling: Sampling,
    /// The one used last comes first.
    recent: [Cell<Entry>; RECENT],
    /// The thread's other `Local`, if that is to retire with this one. A Rust program with the C library in it has two.
    #[cfg(target_os = "linux")]
    other: Cell<Option<NonNull<Local>>>,
    /// Whether it is the one that Rust's calls use.
    pub(super) is_rusts: bool,
    calls: Cell<u32>,
    /// Whether an entry has ever dropped off the end.
    has_forgotten: Cell<bool>,
    is_in_slow_call: Cell<bool>,
    /// Whether its next reallocation to the same size is a request to compact the block.
    pub(in crate::hosted) is_compacting: Cell<bool>,
}

impl Local {
    pub(in crate::hosted) const fn new() -> Self {
        Local {
            bound: Cell::new(None),
            #[cfg(has_sampler)]
            sampling: Sampling::new(),
            recent: [const { Cell::new(Entry::NONE) }; RECENT],
            #[cfg(target_os = "linux")]
            other: Cell::new(None),
            is_rusts: true,
            calls: Cell::new(0),
            has_forgotten: Cell::new(false),
            is_in_slow_call: Cell::new(false),
            is_compacting: Cell::new(false),
        }
    }

    /// That of a thread whose own is gone.
    #[cfg(not(target_os = "linux"))]
    pub(super) fn ended() -> Self {
        Local { calls: BARRED.into(), ..Local::new() }
    }

    fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    /// The exposed address of the entry that was used last.
    pub(super) fn first_entry(&self) -> usize {
        self.recent.as_ptr().expose_provenance()
    }

    /// The cache used last, if it is for the allocator with the id `owner`, which the caller has borrowed.
    #[inline(always)]
    pub(in crate::hosted) fn cache_of(&self, owner: usize) -> Option<&'static Cache> {
        let first = self.recent[0].get();
        // SAFETY: no id is zero, and a cache lasts until its thread retires it or its allocator is dropped.
        (first.owner == owner).then(|| unsafe { first.cache.unwrap_unchecked().as_ref() })
    }

    /// # Safety
    /// `cache` is this thread's, in an allocator that is never dropped.
    #[inline(always)]
    pub(in crate::hosted) unsafe fn bind(&self, cache: Option<&'static Cache>) {
        debug_assert!(cache.is_none() || cache.map(NonNull::from) == self.recent[0].get().cache);
        self.bound.set(cache.map(NonNull::from));
    }

    pub(in crate::hosted) fn unbind(&self) {
        self.bound.set(None);
    }

    /// Runs a slow call, and tells it whether it is inside another: a signal handler's is, and so is one that the
    /// C library makes while the thread is enrolled.
    #[inline(always)]
    pub(in crate::hosted) fn slow_call<T>(&self, work: impl FnOnce(bool) -> T) -> T {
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
        debug_assert!(entry.owner > NO_ID && entry.cache.is_some());
        debug_assert!(self.recent.iter().filter(|place| place.get().owner == entry.owner).count() <= 1);
        let mut moving = entry;
        for place in &self.recent {
            moving = place.replace(moving);
            if moving.owner == entry.owner || moving.owner == 0 {
                return;
            }
        }
        self.has_forgotten.set(true);
    }

    /// This thread's cache for `instance`, which becomes the first.
    #[inline]
    pub(in crate::hosted) fn find(&self, instance: &Instance) -> Option<&'static Cache> {
        self.cache_of(instance.id.load(Relaxed)).or_else(|| self.switch_to(instance))
    }

    #[inline(never)]
    fn switch_to(&self, instance: &Instance) -> Option<&'static Cache> {
        let owner = instance.id.load(Relaxed);
        let remembered = self.recent.iter().map(Cell::get).find(|entry| entry.owner == owner);
        let forgotten = || self.has_forgotten.get().then(|| instance.cache_for(self.address()))?;
        self.remember(remembered.or_else(|| Some(Entry { owner, cache: Some(forgotten()?.into()) }))?);
        self.cache_of(owner)
    }

    /// Counts a call for `size` bytes that found no cache, and makes one if it is time. The value must stay where it is
    /// until the thread ends.
    #[cold]
    pub(in crate::hosted) fn enrol(&self, instance: &Instance, size: usize) -> Option<&'static Cache> {
        let (calls, owner) = (self.calls.replace(BARRED), instance.id.load(Relaxed));
        // The destructor is registered at the first call, so that a thread that has ended never gets a cache.
        let will_retire = calls != BARRED && (calls > 0 || retire_at_exit(self));
        let counted = calls.saturating_add((size / MIN_PAGE).min(UNCACHED_CALLS as usize) as u32);
        let is_time = will_retire && counted >= UNCACHED_CALLS && owner != NO_ID;
        let cache = is_time.then(|| instance.enrol(self.address())).flatten();
        self.calls.set(match cache {
            Some(_) => UNCACHED_CALLS,
            None if is_time => 1,
            None if will_retire => (counted + 1).min(UNCACHED_CALLS),
            None => calls,
        });
        cache.inspect(|&cache| self.remember(Entry { owner, cache: Some(cache.into()) }))
    }

    /// Runs `work` as a thread that has no cache and gets none. The caches that it has are left as they are.
    #[cfg(has_sampler)]
    pub(in crate::hosted) fn without_caches<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Restore<'local>(&'local Local, [Entry; RECENT], u32, bool);
        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                let Restore(local, recent, calls, has_forgotten) = *self;
                local.recent.iter().zip(recent).for_each(|(place, entry)| place.set(entry));
                local.calls.set(calls);
                local.has_forgotten.set(has_forgotten);
            }
        }
        let (recent, calls, has_forgotten) = self.forget_caches();
        let _restore = Restore(self, recent, calls, has_forgotten);
        work()
    }

    /// Leaves the thread no way to its caches, nor to a new one. Gives its entries, its count of calls, and whether it
    /// had forgotten any.
    fn forget_caches(&self) -> ([Entry; RECENT], u32, bool) {
        let calls = self.calls.replace(BARRED);
        self.unbind();
        #[cfg(has_sampler)]
        self.sampling.set_cache(None);
        (
            self.recent.each_ref().map(|entry| entry.replace(Entry::NONE)),
            calls,
            self.has_forgotten.replace(false),
        )
    }

    /// Gives up every cache for good. Later calls go to the backend.
    pub(in crate::hosted) fn retire(&self) {
        let (recent, _, has_forgotten) = self.forget_caches();
        let owners = recent.map(|entry| entry.owner);
        if thread::others_were_killed() {
            return;
        }
        // SAFETY: this is the thread's own `Local`, and it has no way to its caches any more.
        let retire = |instance: &Instance| unsafe { instance.retire(self.address()) };
        self.slow_call(|_| {
            if has_forgotten {
                registry::visit(0..=usize::MAX, &retire);
            } else {
                owners
                    .into_iter()
                    .filter(|&owner| owner != 0)
                    .for_each(|owner| registry::visit(owner..=owner, &retire));
            }
        });
    }
}

impl fmt::Debug for Local {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Local").finish_non_exhaustive()
    }
}

/// Sees to it that the thread of `local` retires when it ends, and tells whether it could.
#[cfg(target_os = "linux")]
fn retire_at_exit(local: &Local) -> bool {
    unsafe extern "C" fn retire(local: *mut core::ffi::c_void) {
        // SAFETY: the key's value is a `Local` of the thread that is ending, and so is the one that it leads to.
        unsafe {
            let local = &*local.cast::<Local>();
            local.retire();
            local.other.get().inspect(|other| other.as_ref().retire());
        }
    }
    // A model's threads share one real thread, and retire by hand.
    cfg!(all(test, loom))
        || thread::on_exit(retire, ptr::from_ref(local).cast())
            .map(|earlier| NonNull::new(earlier.cast()).filter(|&earlier| earlier != NonNull::from(local)))
            .map(|other| other.map(|other| local.other.set(Some(other))))
            .is_some()
}

/// Here the value's storage has a destructor of its own.
#[cfg(not(target_os = "linux"))]
fn retire_at_exit(_: &Local) -> bool {
    true
}
