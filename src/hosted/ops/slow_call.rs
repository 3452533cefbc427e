//! What every slow path shares: finding the thread's cache, checking the block that it was given, and what is tried
//! before a request fails.

use super::emergency::would_deadlock;
use crate::hosted::SnugAlloc;
use crate::hosted::arena::block::Block;
use crate::hosted::backend::router::{Backend, BlockKind};
use crate::hosted::cache::Cache;
use crate::hosted::chunks::chunk::CHUNK;
use crate::hosted::common::hardened;
use crate::hosted::common::size_class::Class;
use crate::hosted::instance::Instance;
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::small::surplus::Need;
use crate::hosted::thread::local::Local;
use crate::support::misuse::{Misuse, or_abort};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// A block that has been checked.
#[derive(Clone, Copy)]
pub(super) struct LiveBlock {
    pub(super) address: usize,
    pub(super) kind: BlockKind,
    /// How many of its bytes are the caller's.
    pub(super) size: usize,
}

impl LiveBlock {
    /// The class that it was given out in.
    pub(super) fn class(self) -> Option<Class> {
        match self.kind {
            BlockKind::Slab(class) => Some(class),
            // SAFETY: the block is live, and has a header.
            BlockKind::Fitted(_) => unsafe { Block::at(self.address) }.header().label().class(),
            BlockKind::Mapping(_) => None,
        }
    }

    /// No more than any way of reallocating the block will copy.
    pub(super) fn usable_size(self) -> usize {
        self.class().filter(|class| class.is_small()).map_or(self.size, Class::size)
    }

    /// Whether a layout of `size` bytes at `align` names a class that the block does not suit.
    pub(super) fn is_mismatched_as(self, size: Option<usize>, align: usize) -> bool {
        size.and_then(|size| Class::of(size, align)).is_some_and(|class| !self.kind.suits(class))
    }

    pub(super) fn bytes(self) -> Range<usize> {
        self.address..self.address + self.kind.capacity()
    }
}

/// One call of one thread, with or without a cache, that has left the fast path.
#[derive(Clone, Copy)]
pub(super) struct SlowCall {
    pub(super) instance: &'static Instance,
    pub(super) cache: Option<&'static Cache>,
    /// Whether the thread had no cache before this call.
    pub(super) is_new: bool,
}

impl SlowCall {
    /// Runs `work`, which asks for `size` bytes, for the thread of `local`, unless this call has interrupted one that
    /// has a lock, as `exit` in a signal handler may.
    #[inline(always)]
    pub(super) fn run<T>(
        instance: &'static Instance,
        local: &Local,
        size: usize,
        work: impl FnOnce(Self) -> T,
    ) -> Option<T> {
        local.slow_call(|is_nested| {
            let call = if is_nested { Self::nested(instance)? } else { Self::new(instance, local, size) };
            let result = work(call);
            // This comes last, because the cache may have been flushed during the call, and then filled again.
            call.cache.filter(|it| it.was_flushed() || !it.is_active()).inspect(|it| instance.activate(it));
            #[cfg(has_sampler)]
            if instance.is_profiled.load(Relaxed) {
                local.unbind();
            }
            Some(result)
        })
    }

    #[inline]
    fn new(instance: &'static Instance, local: &Local, size: usize) -> Self {
        let found = local.find(instance);
        SlowCall { instance, cache: found.or_else(|| local.enrol(instance, size)), is_new: found.is_none() }
    }

    /// A call inside another gets no cache, which the outer one may be in the middle of changing.
    #[cold]
    fn nested(instance: &'static Instance) -> Option<Self> {
        (!would_deadlock(instance)).then_some(SlowCall { instance, cache: None, is_new: false })
    }

    /// Counts the call, and does the upkeep that is due.
    #[inline(always)]
    pub(super) fn tick(self, is_allocating: bool) {
        if !self.cache.is_some_and(|cache| cache.timer.tick_slowly()) {
            // SAFETY: the cache is this thread's.
            unsafe { self.instance.check_clock(self.cache, is_allocating) };
        }
    }

    /// Makes an `attempt` at a request that has failed, and that needs `size` more bytes, after giving back what is dirty or
    /// cached. If it then only just fails, that is done once more under every lock, so that it cannot fail for what
    /// another thread's call has taken only for a moment. A request that nothing could make room for stops nobody.
    #[cold]
    pub(super) fn at_last<T>(self, size: usize, attempt: &dyn Fn() -> Option<T>) -> Option<T> {
        let Backend { arenas, large, budget, .. } = &self.instance.backend;
        let retry = || {
            // SAFETY: the cache is this thread's.
            unsafe { self.instance.flush_all_caches(self.cache) };
            self.instance.backend.trim(Need::Any);
            attempt()
        };
        let ours = (arenas.chunk_map.count() + 1).saturating_mul(CHUNK).saturating_add(budget.dirty());
        (size <= ours || large.can_map(size - ours)).then_some(())?;
        retry().or_else(|| {
            // Caches hold a thirty-second of the limit, and their blocks may keep several times their size in use.
            let is_near = size <= budget.room().saturating_add(budget.limit() / 8).saturating_add(CHUNK / 8);
            let _locks = is_near.then(|| AllLocks::new(self.instance))?;
            retry()
        })
    }

    /// The block at `address`, whose layout has the size `claimed`. It ends the program if there is no such block.
    #[inline(never)]
    pub(super) fn identify(self, address: usize, claimed: Option<usize>) -> LiveBlock {
        let kind = or_abort(self.instance.backend.identify(self.home(), address, claimed));
        // SAFETY: the backend says that the block is live.
        let checked = unsafe { hardened::checked_size(address..address + kind.capacity(), claimed) };
        let size = checked.or(claimed).unwrap_or(kind.capacity());
        if size > kind.capacity() {
            Misuse::wrong_size(address, size, kind.capacity()).abort();
        }
        LiveBlock { address, kind, size }
    }
}

impl SnugAlloc {
    /// This thread's cache, if it has one. The fast path finds it too from then on, if the thread last used another allocator.
    #[inline(always)]
    pub(super) fn turn_to(&self, local: &Local) -> Option<&'static Cache> {
        #[inline(never)]
        fn switch(this: &SnugAlloc, local: &Local) -> Option<&'static Cache> {
            local.slow_call(|is_nested| local.find(this.instance().filter(|_| !is_nested)?))
        }
        local.cache_of(self.id.load(Relaxed)).or_else(|| switch(self, local))
    }

    /// Runs `work` for a function that was given the block at `address`, unless the allocator is closed or busy
    /// on this very thread.
    #[inline(always)]
    pub(super) fn with_block<T>(
        &self,
        local: &Local,
        address: usize,
        claimed: Option<usize>,
        work: impl FnOnce(SlowCall) -> T,
    ) -> Option<T> {
        match self.instance() {
            Some(instance) => SlowCall::run(instance, local, 0, work),
            None if self.is_closed() => None,
            None => Misuse::foreign(address, claimed).abort(),
        }
    }
}
