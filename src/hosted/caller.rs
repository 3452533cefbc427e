//! The slow paths: one call of one thread, with or without a cache.

use super::cache::Cache;
use super::central::Central;
use super::class::Class;
use super::local::Local;
use super::space::Idle;
use super::store::{Held, MAX_SIZE};
use crate::heap::HARDENED;
use crate::heap::canary::{self, POISON, Room};
use crate::heap::misuse::{Misuse, or_abort};
use crate::os;
use core::num::NonZeroUsize;
use core::ptr;

/// From this size on, a zeroed block is worth taking alone, to learn whether it is zero already.
pub(super) const LAZY_ZERO: usize = 8 << 10;

/// The most that a block keeps beyond its size. A canary's trailer can tell of less than 4 GiB.
const MAX_SPARE: usize = if HARDENED { 1 << 30 } else { MAX_SIZE };

#[derive(Clone, Copy)]
pub(super) struct Caller {
    central: &'static Central,
    cache: Option<&'static Cache>,
    /// Whether the cache was made for this call.
    is_new: bool,
}

impl Caller {
    #[inline]
    pub(super) fn new(central: &'static Central, local: &Local) -> Self {
        let found = local.find(central);
        Caller { central, cache: found.or_else(|| local.enrol(central)), is_new: found.is_none() }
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
        central.store.purge(Idle::All, usize::MAX)
    }

    /// Tries once more after a trim: what is idle or cached may be just what is missing. `attempt`
    /// is told whether it is the last.
    #[inline]
    fn persist<T>(self, attempt: impl Fn(bool) -> Option<T>) -> Option<T> {
        attempt(false).or_else(|| {
            core::hint::cold_path();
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
        self.allocate_with_room(size, size, align, zeroed)
    }

    /// A block of `size` bytes that can grow to `room` where it is.
    fn allocate_with_room(self, size: usize, room: usize, align: usize, zeroed: bool) -> Option<usize> {
        let (store, room) = (&self.central.store, room.max(1) + canary::OVERHEAD);
        (room <= store.ledger.limit()).then_some(())?;
        self.pass_time();
        let shard = self.cache.map_or(0, |cache| cache.shard.get());
        let grant = self.persist(|is_last| store.take(shard, (room, align), zeroed, is_last))?;
        let dirty = grant.dirty.start..grant.dirty.end.min(grant.bytes.start + size);
        // SAFETY: the block is ours, has room for the canary, and if small was poisoned with its slab.
        unsafe {
            if HARDENED && Class::of(room, align).is_some() {
                or_abort(Room::over(grant.bytes.clone()).expect(POISON));
            }
            if zeroed {
                ptr::with_exposed_provenance_mut::<u8>(dirty.start).write_bytes(0, dirty.len());
            }
            Room::over(grant.bytes.clone()).arm(size);
        }
        Some(grant.bytes.start)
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
        // SAFETY: the caller's promise. Each block holds the bytes that are copied or armed.
        unsafe {
            let stay = || {
                (capacity - size <= MAX_SPARE).then_some(())?;
                Room::over(address..address + held.capacity()).arm(size);
                Some(address)
            };
            if size <= capacity
                && size >= (capacity / 4 * 3).min(old_size)
                && let Some(same) = stay()
            {
                return Some(same);
            }
            let with_room = |room: usize| {
                let resized = (!HARDENED).then(|| store.resize(address, held, room, align)).flatten();
                resized.or_else(|| {
                    let moved = self.allocate_with_room(size, room, align, false)?;
                    copy(address, moved, old_size.min(size));
                    self.free(address, claimed);
                    Some(moved)
                })
            };
            if size <= capacity {
                return with_room(size).or_else(stay);
            }
            // The second exact try follows a trim, after which a mapping may grow where it is.
            let roomy = Some(capacity + (capacity / 8).min(MAX_SPARE))
                .filter(|&roomy| roomy > size && roomy <= MAX_SIZE);
            with_room(roomy.unwrap_or(size)).or_else(|| with_room(size))
        }
    }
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
