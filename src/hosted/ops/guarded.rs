//! The calls for guarded blocks. A request is chosen by the countdown that has a thread check the clock, so the fast path does
//! nothing more. A free by address reads a tag that names no class, and one by layout passes a gate.

use super::slow_call::SlowCall;
use crate::hosted::SnugAlloc;
use crate::hosted::guarded::{self, Pool, rate};
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::fence;

impl SnugAlloc {
    /// A zeroed block with guard pages, if this request is to get one.
    #[inline(always)]
    pub(super) fn guard_if_due(&self, call: SlowCall, size: usize, align: usize) -> Option<usize> {
        // A thread that has been counting down is to learn that there is no more need.
        let is_on = rate::is_on() || call.cache.is_some_and(|cache| cache.timer.is_sampling());
        is_on.then(|| self.count_towards_guard(call, size, align))?
    }

    #[cold]
    fn count_towards_guard(&self, call: SlowCall, size: usize, align: usize) -> Option<usize> {
        call.cache
            .map_or_else(rate::is_drawn, |cache| cache.timer.is_sample_due(&rate::distance))
            .then_some(())?;
        let (pool, budget, size) = (guarded::pool()?, &call.instance.backend.budget, size.max(1));
        if !self.gates.has_pool() {
            self.gates.set_pool(pool.start());
        }
        // Acquire: whoever set the pool closed the gate first.
        fence(Acquire);
        // A library that is lent the allocator has a pool of its own, which the allocator's frees would not look for.
        (self.gates.is_guarded(pool.start()) && Pool::suits(size, align)).then_some(())?;
        budget.spend_outside(size, 1)?;
        let block = pool.allocate(size, align, self.id.load(Relaxed));
        if block.is_some() {
            call.instance.backend.keep_within_limit()
        } else {
            budget.outside.remove(size, 1)
        }
        block
    }

    /// The bytes of a guarded block, or none for a signal handler that has interrupted such a call. It ends the program if
    /// there is no such live block.
    ///
    /// # Safety
    /// `address` is in the allocator's pool.
    #[cold]
    pub(super) unsafe fn guarded_size(&self, address: usize) -> Option<usize> {
        // SAFETY: the caller guarantees that the address is in a pool.
        unsafe { Pool::around(address) }.size_of(address, self.id.load(Relaxed))
    }

    /// # Safety
    /// `address` is in the allocator's pool, and nobody uses the block afterwards.
    #[cold]
    pub(super) unsafe fn free_guarded(&self, address: usize, claimed: usize) {
        // SAFETY: the caller guarantees that the address is in a pool, and gives the block up.
        let size = unsafe { Pool::around(address).free(address, claimed, self.id.load(Relaxed)) };
        size.zip(self.instance())
            .inspect(|(size, instance)| instance.backend.budget.outside.remove(*size, 1));
    }
}
