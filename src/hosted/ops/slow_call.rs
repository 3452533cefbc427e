//! What every slow path shares: finding the thread's cache, checking the block that it was given, and what is tried
//! before a request fails.

use super::emergency::would_deadlock;
use crate::hosted::SnugAlloc;
use crate::hosted::arena::block::Block;
use crate::hosted::backend::router::BlockKind;
use crate::hosted::cache::Cache;
use crate::hosted::common::hardened;
use crate::hosted::common::size_class::Class;
use crate::hosted::instance::Instance;
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::small::surplus::Need;
use crate::hosted::thread::local::Local;
use crate::support::misuse::{Misuse, or_abort};
use core::ops::Range;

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

    pub(super) fn bytes(self) -> Range<usize> {
        self.address..self.address + self.kind.capacity()
    }
}

/// One call of one thread, with or without a cache, that has left the fast path.
#[derive(Clone, Copy)]
pub(super) struct SlowCall {
    pub(super) instance: &'static Instance,
    pub(super) cache: Option<&'static Cache>,
    /// Whether the cache was made for this call.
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

    /// Gives back what is dirty or cached, which may be just what a request is missing. The last attempt is made under
    /// the locks that this takes, so that it cannot fail for what another thread's call has taken only for a moment.
    #[cold]
    pub(super) fn prepare_last_attempt(self) -> AllLocks {
        let locks = AllLocks::new(self.instance);
        // SAFETY: the cache is this thread's.
        unsafe { self.instance.flush_all_caches(self.cache) };
        self.instance.backend.trim(Need::Any);
        locks
    }

    /// The block at `address`, whose layout has the size `claimed`. It ends the program if there is no such block.
    #[inline(never)]
    pub(super) fn identify(self, address: usize, claimed: Option<usize>) -> LiveBlock {
        let kind = or_abort(self.instance.backend.identify(address, claimed));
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
