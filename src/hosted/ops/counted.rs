//! Counting each thread's bytes, from the first time that any thread asks for its own.

use super::slow_call::SlowCall;
use crate::hosted::SnugAlloc;
use crate::hosted::cache::meter::ThreadBytes;
use crate::hosted::thread::local::Local;
use core::sync::atomic::Ordering::Relaxed;

#[doc(hidden)]
impl SnugAlloc {
    /// The counts lie in the thread's cache, which it gets now if it has none. It is no longer bound.
    pub unsafe fn thread_bytes_on(&self, local: &Local) -> ThreadBytes {
        if let Some(cache) = local.cache_of(self.id.load(Relaxed)).filter(|_| self.gates.is_counting()) {
            local.unbind();
            return cache.meter.read();
        }
        let begin = |call: SlowCall| {
            if !self.gates.is_counting() {
                let _caches = call.instance.caches.lock();
                self.gates.start_counting();
                self.gates.follow(self.id.load(Relaxed), self.sized_id.get());
            }
            local.unbind();
            call.cache.map(|cache| cache.meter.read())
        };
        self.instance_or_new()
            .and_then(|instance| SlowCall::run(instance, local, usize::MAX, begin)?)
            .unwrap_or_default()
    }

    #[inline(always)]
    #[must_use]
    pub fn is_counting(&self) -> bool {
        self.gates.is_counting()
    }

    /// Counts a call of the thread of `local`, if calls are counted.
    #[inline(always)]
    pub fn count_bytes(&self, local: &Local, allocated: usize, freed: usize) {
        if self.gates.is_counting() {
            self.turn_to(local).inspect(|cache| cache.meter.add(allocated, freed));
        }
    }
}
