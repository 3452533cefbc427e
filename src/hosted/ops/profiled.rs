//! The calls of a build that can take profiles. Each passes the sampler, if a profile is running, and is then served
//! as in any other build. To a profile, a reallocation frees one block and allocates another.

use super::allocate::Purpose;
use crate::hosted::SnugAlloc;
use crate::hosted::cache::Cache;
use crate::hosted::profile::sampler::{Profile, Sample};
use crate::hosted::thread::local::Local;
use crate::hosted::thread::sampling::Sampling;
use crate::os::{Hold, Taker};
use crate::unwind::Registers;
use core::sync::atomic::Ordering::Relaxed;

/// The bytes after which a thread that could not reach the profile tries again.
const UNTIL_NEXT_TRY: usize = 1 << 20;

/// The thread's cache if `gate` leads to it: straight, or while a profile is running, if the call `passes` unsampled.
#[inline(always)]
pub(super) fn cache_at(
    local: &Local,
    gate: usize,
    passes: impl FnOnce(&Sampling) -> bool,
) -> Option<&'static Cache> {
    local.cache_of(gate).or_else(|| local.sampling.cache_at(gate).filter(|_| passes(&local.sampling)))
}

/// The same for a free of `block`.
#[inline(always)]
pub(super) fn cache_to_free_to(local: &Local, gate: usize, block: *mut u8) -> Option<&'static Cache> {
    // SAFETY: a gate leads to the thread's `Sampling` only once it has joined the profile whose filter is read.
    cache_at(local, gate, |sampling| !unsafe { sampling.filter().has_any_near(block.addr()) })
}

impl SnugAlloc {
    /// Runs `work` on the running profile if it has this `id`, unless this is a signal handler that has interrupted
    /// such work.
    #[inline]
    fn with_profile<T>(&self, local: &Local, id: usize, work: impl FnOnce(&mut Profile) -> T) -> Option<T> {
        let sampler = &self.instance().filter(|it| !it.sampler.is_taken_by(Taker::ThisCall))?.sampler;
        // As a slow call, so that a handler's own calls ask whether they would deadlock.
        local.slow_call(|_| sampler.lock().own().filter(|it| it.id == id).map(work))
    }

    /// The id of the running profile, which the thread has joined by then.
    #[inline(always)]
    fn joined(&self, local: &Local) -> Option<usize> {
        let id = self.gates.profile().filter(|_| !self.is_closed())?;
        if !local.sampling.has_joined(id) {
            core::hint::cold_path();
            self.with_profile(local, id, |profile| {
                local.sampling.join(id, profile.filter, profile.distance())
            })?;
        }
        if local.sampling.cache_at(id).is_none() {
            local.sampling.set_cache(local.cache_of(self.id.load(Relaxed)));
        }
        Some(id)
    }

    /// Counts a new `block`. It is inlined, so that the stack starts at the caller of the function that it is in.
    #[inline(always)]
    fn count(&self, local: &Local, block: *mut u8, size: usize) {
        if let Some(id) = self.joined(local)
            && local.sampling.is_due(size)
        {
            // SAFETY: the registers are those of the function that this is in.
            unsafe { self.sample(local, id, block, size, &Registers::here()) };
        }
    }

    /// # Safety
    /// The function that took `registers` has not returned, and is this thread's.
    #[inline(never)]
    unsafe fn sample(&self, local: &Local, id: usize, block: *mut u8, size: usize, registers: &Registers) {
        let distance = self.with_profile(local, id, |profile| {
            if !block.is_null() && !local.sampling.is_exempt.get() && !profile.is_paused {
                // SAFETY: the caller guarantees that the function that took `registers` is still on this stack.
                unsafe { profile.add(block.addr(), size, registers) };
            }
            profile.distance()
        });
        local.sampling.set_distance(distance.unwrap_or(UNTIL_NEXT_TRY));
    }

    /// Takes the sample of a block that is about to be freed, if it has one, and tells which profile's that is.
    #[inline(always)]
    pub(super) fn forget(&self, local: &Local, address: usize) -> Option<(usize, Sample)> {
        // SAFETY: the thread has joined this allocator's profile.
        let id = self.joined(local).filter(|_| unsafe { local.sampling.filter().may_have(address) })?;
        self.remove_sample(local, id, address).map(|sample| (id, sample))
    }

    /// Runs `shift`, which may move the block at `address` and gives where it is then. Any sample goes with it.
    pub(super) fn keeping_sample(
        &self,
        local: &Local,
        address: usize,
        shift: impl FnOnce() -> usize,
    ) -> usize {
        let (sample, address) = (self.forget(local, address), shift());
        sample
            .and_then(|(id, sample)| self.with_profile(local, id, |profile| profile.insert(address, sample)));
        address
    }

    #[inline(never)]
    fn remove_sample(&self, local: &Local, id: usize, address: usize) -> Option<Sample> {
        let (show_peak, sample) =
            self.with_profile(local, id, |profile| (profile.claim_peak(), profile.remove(address)))?;
        // The hook takes every lock, and the cache's, so it runs as a slow call.
        show_peak.inspect(|show| local.slow_call(|_| show()));
        sample
    }
}

#[doc(hidden)]
impl SnugAlloc {
    #[inline(always)]
    #[must_use]
    pub fn is_profiling(&self) -> bool {
        self.gates.profile().is_some()
    }

    #[inline(never)]
    pub unsafe extern "C" fn allocate_profiled(
        &self,
        size: usize,
        align: usize,
        zeroed: bool,
        local: &Local,
    ) -> *mut u8 {
        // SAFETY: the caller guarantees that `local` is this thread's.
        let block = unsafe {
            if zeroed {
                self.allocate_zeroed_on(local, size, align)
            } else {
                self.allocate_on(local, size, align)
            }
        };
        self.count(local, block, size);
        block
    }

    #[inline(never)]
    pub unsafe fn reallocate_profiled(
        &self,
        local: &Local,
        block: *mut u8,
        old: Option<usize>,
        size: usize,
        align: usize,
    ) -> *mut u8 {
        // Once the block has moved, another thread may get its address and sample that.
        let sample = self.forget(local, block.addr());
        // SAFETY: the caller guarantees that `block` is live and has this layout, and that `local` is this thread's.
        let new = unsafe { self.reallocate_on(local, block, old, size, align) };
        self.count(local, new, size);
        if let Some((id, sample)) = sample.filter(|_| new.is_null()) {
            self.with_profile(local, id, |profile| profile.insert(block.addr(), sample));
        }
        new
    }

    #[inline(always)]
    pub unsafe fn allocate_gated(&self, local: &Local, size: usize, align: usize) -> *mut u8 {
        let passes = |sampling: &Sampling| sampling.lets_pass(size.min(isize::MAX.cast_unsigned()));
        match cache_at(local, self.gates.allocate(), passes) {
            Some(cache) => self.allocate_from(Some(cache), local, size, align, Purpose::Plain),
            None => {
                core::hint::cold_path();
                // SAFETY: the caller guarantees that it is this thread's `Local`.
                unsafe { self.allocate_profiled(size, align, false, local) }
            }
        }
    }

    /// Frees a block by its address alone. Null is ignored: no sample has that address.
    #[inline(always)]
    pub unsafe fn free_gated(&self, local: &Local, block: *mut u8, size: usize) {
        #[inline(never)]
        unsafe extern "C" fn free_profiled(this: &SnugAlloc, local: &Local, block: *mut u8, size: usize) {
            this.forget(local, block.addr());
            // SAFETY: the caller guarantees that `block` is null or live and given up, and that `local` is this thread's.
            unsafe { this.free_on(local, block, size) };
        }
        // SAFETY: the same.
        unsafe {
            if !cache_to_free_to(local, self.gates.allocate(), block).is_some_and(|cache| cache.keep(block)) {
                free_profiled(self, local, block, size);
            }
        }
    }

    /// Whether a running profile lets the reallocation of `block` to `size` bytes pass unsampled. If so, it is counted.
    #[inline(always)]
    #[must_use]
    pub fn lets_reallocate(&self, local: &Local, block: *mut u8, size: usize) -> bool {
        local.sampling.cache_at(self.gates.allocate()).is_some()
            // SAFETY: the thread has joined this allocator's profile.
            && !unsafe { local.sampling.filter().has_any_near(block.addr()) }
            && local.sampling.lets_pass(size.min(isize::MAX.cast_unsigned()))
    }
}
