//! The slow paths: one call of one thread, with or without a cache.

use super::cache::Cache;
use super::central::Central;
use super::class::Class;
use super::local::Local;
use super::space::{Grant, Idle};
use super::store::{Held, MAX_SIZE};
use super::survey::Survey;
use crate::heap::HARDENED;
use crate::heap::canary::{self, POISON, Room};
use crate::heap::misuse::{Misuse, or_abort};
use crate::os::{self, Hold, Taker};
use core::num::NonZeroUsize;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

/// From this size on, a zeroed block is worth taking alone, to learn whether it is zero already.
pub(super) const LAZY_ZERO: usize = 8 << 10;

/// The most that a block keeps beyond its size. A canary's trailer can tell of less than 4 GiB.
const MAX_SPARE: usize = if HARDENED { 1 << 30 } else { MAX_SIZE };

#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub(super) central: &'static Central,
    cache: Option<&'static Cache>,
    /// Whether the cache was made for this call.
    is_new: bool,
}

impl Caller {
    /// Runs `work` for the thread of `local`, unless this call has interrupted one that has a lock, as `exit` in a
    /// signal handler may.
    #[inline(always)]
    pub(super) fn run<T>(
        central: &'static Central,
        local: &Local,
        work: impl FnOnce(Self) -> T,
    ) -> Option<T> {
        local.slow_call(|is_nested| {
            let caller = if is_nested { Self::nested(central)? } else { Self::new(central, local) };
            Some(work(caller))
        })
    }

    #[inline]
    fn new(central: &'static Central, local: &Local) -> Self {
        let found = local.find(central);
        Caller { central, cache: found.or_else(|| local.enrol(central)), is_new: found.is_none() }
    }

    /// The outer call may be in the middle of changing the cache.
    #[cold]
    fn nested(central: &'static Central) -> Option<Self> {
        (!central.is_taken_by(Taker::ThisCall)).then_some(Caller { central, cache: None, is_new: false })
    }

    /// Lets idle memory age during a call that does not go through the cache.
    fn pass_time(self) {
        let store = &self.central.store;
        match self.cache {
            Some(cache) => cache.burn(if HARDENED { 1 } else { 4 }, store),
            None => _ = store.end_epoch(os::now_ms()).map(|which| store.purge(which, usize::MAX)),
        }
    }

    /// Gives back all that this thread and the store can, and tells how many bytes the system got.
    pub(super) fn trim(central: &Central, cache: Option<&Cache>) -> usize {
        central.store.next_epoch();
        cache.inspect(|cache| cache.empty(&central.store));
        central.store.purge(Idle::Utmost, usize::MAX)
    }

    /// Tries once more after a trim: what is idle or cached may be just what is missing. That attempt holds
    /// every lock, so that it cannot fail for what another thread's call has taken only for a moment.
    /// `attempt` is told whether it is the last.
    #[inline]
    fn persist<T>(self, attempt: impl Fn(bool) -> Option<T>) -> Option<T> {
        attempt(false).or_else(|| {
            core::hint::cold_path();
            let _alone = Survey::new(self.central);
            Self::trim(self.central, self.cache);
            attempt(true)
        })
    }

    /// A block from the thread's cache, which is refilled if need be.
    #[inline]
    pub(super) fn allocate_small(self, class: Class) -> Option<usize> {
        let Some(cache) = self.cache else { return self.allocate(class.size(), 1, false) };
        let refill = |_| cache.refill(class, &self.central.store, self.central.budget());
        cache.pop(class).or_else(|| self.persist(refill)).map(NonZeroUsize::get)
    }

    /// A block from the store. `size` is at most [`MAX_SIZE`].
    pub(super) fn allocate(self, size: usize, align: usize, zeroed: bool) -> Option<usize> {
        let room = self.room_for(size)?;
        self.pass_time();
        let grant =
            self.persist(|is_last| self.central.store.take(self.shard(), (room, align), zeroed, is_last))?;
        Some(Self::hand_out(grant, size, zeroed))
    }

    fn shard(self) -> usize {
        self.cache.map_or(0, |cache| cache.shard.get())
    }

    /// The bytes that a block of `size` takes, unless they could never be within the limit.
    fn room_for(self, size: usize) -> Option<usize> {
        Some(size.max(1) + canary::OVERHEAD).filter(|&room| room <= self.central.store.ledger.limit())
    }

    /// Makes `grant` a block of `size` bytes.
    fn hand_out(grant: Grant, size: usize, zeroed: bool) -> usize {
        let dirty = grant.dirty.start..grant.dirty.end.min(grant.bytes.start + size);
        // SAFETY: the block is ours, has room for the canary, and if small was poisoned with its slab.
        unsafe {
            if HARDENED && grant.is_small {
                or_abort(Room::over(grant.bytes.clone()).expect(POISON));
            }
            if zeroed {
                ptr::with_exposed_provenance_mut::<u8>(dirty.start).write_bytes(0, dirty.len());
            }
            Room::over(grant.bytes.clone()).arm(size);
        }
        grant.bytes.start
    }

    /// Puts a block in the thread's cache.
    ///
    /// # Safety
    /// `address` is a live block of `class`, which nobody uses afterwards. The build is not hardened.
    #[inline]
    pub(super) unsafe fn free_small(self, address: usize, class: Class) {
        let store = &self.central.store;
        // SAFETY: the caller's promise.
        unsafe {
            let Some(cache) = self.cache else { return self.free(address, None) };
            if self.is_new {
                // An earlier free went to the store, so only the store can tell that this is a second.
                or_abort(store.identify(address, None));
            }
            cache.push_slowly(class, address, store, self.central.budget());
        }
    }

    /// The block at `address`, and how many of its bytes are the caller's.
    pub(super) fn identify(self, address: usize, claimed: Option<usize>) -> (Held, usize) {
        let held = or_abort(self.central.store.identify(address, claimed));
        let size = match claimed {
            _ if HARDENED => {
                // SAFETY: the block is live, so it has been armed, or just poisoned by another free.
                or_abort(unsafe { Room::over(address..address + held.capacity()).armed_size(claimed) })
            }
            Some(claimed) if claimed > held.capacity() => {
                Misuse::wrong_size(address, claimed, held.capacity()).abort()
            }
            _ => claimed.unwrap_or(held.capacity()),
        };
        (held, size)
    }

    /// Gives a block to the store.
    ///
    /// # Safety
    /// Nobody uses the block at `address` afterwards.
    pub(super) unsafe fn free(self, address: usize, claimed: Option<usize>) {
        if self.central.has_strays.load(Relaxed) && self.central.store.identify(address, claimed).is_err() {
            return;
        }
        let (held, _) = self.identify(address, claimed);
        self.pass_time();
        // SAFETY: the caller's promise.
        unsafe {
            if HARDENED && !matches!(held, Held::Mapping(_)) {
                Room::over(address..address + held.capacity()).poison();
            }
            self.central.store.give(address, held);
        }
    }

    /// Gives a block `size` bytes, when neither it nor the new one goes through a cache. A block that
    /// grows by little gets an eighth more, so that all the copying stays linear.
    ///
    /// # Safety
    /// The block is the caller's, who on success uses only the result. `size` is at most [`MAX_SIZE`].
    pub(super) unsafe fn reallocate(
        self,
        address: usize,
        claimed: Option<usize>,
        size: usize,
        align: usize,
    ) -> Option<usize> {
        let (held, old_size) = self.identify(address, claimed);
        let (store, capacity) = (&self.central.store, held.capacity() - canary::OVERHEAD);
        let fits_snugly =
            size <= capacity && size >= (capacity / 4 * 3).min(old_size) && capacity - size <= MAX_SPARE;
        if fits_snugly {
            // SAFETY: the block is the caller's, and has room for the canary.
            unsafe { Room::over(address..address + held.capacity()).arm(size) };
            return Some(address);
        }
        let exact = self.room_for(size)?;
        let ample =
            Some(capacity + (capacity / 8).min(MAX_SPARE)).filter(|&ample| size > capacity && ample > size);
        let ample = ample.filter(|&ample| ample <= MAX_SIZE).and_then(|ample| self.room_for(ample));
        let find = |room: usize, is_last: bool| {
            // SAFETY: the caller's promise.
            let resized = (!HARDENED).then(|| unsafe { store.resize(address, held, room, align) }).flatten();
            resized
                .map(Found::Resized)
                .or_else(|| store.take(self.shard(), (room, align), false, is_last).map(Found::New))
        };
        let found = self.persist(|is_last| match ample {
            Some(ample) if is_last => find(ample, true).or_else(|| find(exact, true)),
            _ => find(ample.unwrap_or(exact), is_last),
        });
        match found? {
            Found::Resized(address) => Some(address),
            Found::New(grant) => {
                let moved = Self::hand_out(grant, size, false);
                // SAFETY: the caller's promise. Each block holds the bytes that are copied.
                unsafe {
                    copy(address, moved, old_size.min(size));
                    self.free(address, claimed);
                }
                Some(moved)
            }
        }
    }
}

/// Where a block that is reallocated has room.
enum Found {
    /// At this address, contents and all.
    Resized(usize),
    New(Grant),
}

/// # Safety
/// Both are blocks of at least `len` bytes that are the caller's.
#[inline(always)]
pub(super) unsafe fn copy(from: usize, to: usize, len: usize) {
    // SAFETY: the caller's promise. Two live blocks do not overlap.
    unsafe {
        ptr::copy_nonoverlapping(
            ptr::with_exposed_provenance::<u8>(from),
            ptr::with_exposed_provenance_mut(to),
            len,
        )
    }
}
