//! Allocating: a pop from the thread's cache, or else a refill or a block from the backend.

use super::slow_call::SlowCall;
use crate::hosted::SnugAlloc;
use crate::hosted::backend::router::MAX_SIZE;
use crate::hosted::cache::Cache;
use crate::hosted::common::grant::Grant;
use crate::hosted::common::size_class::Class;
use crate::hosted::thread::local::Local;
use crate::support::hardened::{CANARY_ROOM, Room};
use crate::support::misuse::or_abort;
use core::num::NonZeroUsize;
use core::ptr::{self, NonNull, null_mut};
use core::sync::atomic::Ordering::Relaxed;

/// From this size on, a zeroed block is worth taking alone, to learn whether it is zero already.
const LAZY_ZERO: usize = 8 << 10;

#[inline(always)]
pub(super) fn pointer(address: Option<usize>) -> *mut u8 {
    address.map_or(null_mut(), ptr::with_exposed_provenance_mut)
}

#[doc(hidden)]
impl SnugAlloc {
    #[inline(always)]
    fn cache(&self, local: &Local) -> Option<&'static Cache> {
        local.cache_of(self.id.load(Relaxed))
    }

    #[inline(always)]
    pub unsafe fn allocate_on(&self, local: &Local, size: usize, align: usize) -> *mut u8 {
        let Some(class) = Class::cached(size, align) else {
            return self.allocate_uncached(size, align, false, local);
        };
        match self.cache(local).and_then(|cache| cache.pop(class)) {
            Some(block) => pointer(Some(block.get())),
            None => self.allocate_small(class, local),
        }
    }

    /// The fast path alone, for a caller that has more to do after a failure.
    #[inline(always)]
    pub fn take_cached_on(&self, local: &Local, size: usize, align: usize) -> Option<NonNull<u8>> {
        let class = Class::cached(size, align)?;
        self.cache(local)?.pop(class).map(NonNull::with_exposed_provenance)
    }

    #[cold]
    #[inline(never)]
    extern "C" fn allocate_small(&self, class: Class, local: &Local) -> *mut u8 {
        self.serve(local, class.size(), 1, |call| call.allocate_small(class))
    }

    #[cold]
    #[inline(never)]
    extern "C" fn allocate_uncached(
        &self,
        size: usize,
        align: usize,
        zeroed: bool,
        local: &Local,
    ) -> *mut u8 {
        if size.max(align) > MAX_SIZE {
            return null_mut();
        }
        self.serve(local, size, align, |call| call.allocate(size, align, zeroed))
    }

    #[inline]
    pub unsafe fn allocate_zeroed_on(&self, local: &Local, size: usize, align: usize) -> *mut u8 {
        let block = match Class::cached(size, align) {
            // SAFETY: the caller's promise.
            Some(_) if size < LAZY_ZERO => unsafe { self.allocate_on(local, size, align) },
            class => match class.and_then(|class| self.cache(local)?.pop(class)) {
                Some(block) => pointer(Some(block.get())),
                None => return self.allocate_uncached(size, align, true, local),
            },
        };
        if !block.is_null() {
            // SAFETY: the block is new, and holds `size` bytes.
            unsafe { block.write_bytes(0, size) };
        }
        block
    }

    /// Serves a request with `work`, or with a stray block if the allocator is closed or busy on this very thread.
    #[inline(always)]
    fn serve(
        &self,
        local: &Local,
        size: usize,
        align: usize,
        work: impl FnOnce(SlowCall) -> Option<usize>,
    ) -> *mut u8 {
        let served = self.instance_or_new().and_then(|instance| SlowCall::run(instance, local, work));
        pointer(served.unwrap_or_else(|| self.allocate_stray(size, align)))
    }
}

impl SlowCall {
    /// A block from the thread's cache, which is refilled if need be.
    #[inline]
    pub(super) fn allocate_small(self, class: Class) -> Option<usize> {
        let Some(cache) = self.cache else { return self.allocate(class.size(), 1, false) };
        let refill = |_| cache.refill(class, &self.instance.backend, self.instance.quota());
        cache.pop(class).or_else(|| self.persist(refill)).map(NonZeroUsize::get)
    }

    /// A block from the backend.
    pub(super) fn allocate(self, size: usize, align: usize, zeroed: bool) -> Option<usize> {
        let room = self.room_for(size)?;
        self.pass_time();
        let grant =
            self.persist(|attempt| self.instance.backend.take(self.shard(), (room, align), zeroed, attempt))?;
        Some(Self::hand_out(grant, size, zeroed))
    }

    pub(super) fn shard(self) -> usize {
        self.cache.map_or(0, |cache| cache.shard.get())
    }

    /// The bytes that a block of `size` takes, unless they could never be served within the limit.
    pub(super) fn room_for(self, size: usize) -> Option<usize> {
        let room = (size <= MAX_SIZE).then(|| size.max(1) + CANARY_ROOM)?;
        (room <= self.instance.backend.budget.limit()).then_some(room)
    }

    /// Makes `grant` a block of `size` bytes.
    pub(super) fn hand_out(grant: Grant, size: usize, zeroed: bool) -> usize {
        let dirty = grant.dirty.start..grant.dirty.end.min(grant.bytes.start + size);
        // SAFETY: the block is ours, has room for the canary, and if it is small, a hardened build poisoned it
        // with its slab.
        unsafe {
            if grant.is_small {
                or_abort(Room::over(grant.bytes.clone()).expect_poison());
            }
            if zeroed {
                ptr::with_exposed_provenance_mut::<u8>(dirty.start).write_bytes(0, dirty.len());
            }
            Room::over(grant.bytes.clone()).arm(size);
        }
        grant.bytes.start
    }
}
