//! Holding every lock of an instance at once: to look at it, for a request's last attempt, and across `fork`.
//!
//! Locks are taken in this order: the registry, the list of caches, bins, arenas, large blocks, the sampler. A cache's
//! own lock is not among them: its owner waits for nothing under it, and anybody else has the list's and does not wait
//! long.

use super::Instance;
use crate::hosted::arena::heap::Arena;
use crate::hosted::backend::router::Backend;
use crate::hosted::cache::list::CacheList;
use crate::hosted::common::size_class::Class;
use crate::hosted::large::LargeBlocks;
use crate::os::{Hold, Taker};

impl Instance {
    /// Every lock but the list of caches', in order. The shards in use change only under that one.
    fn inner_locks(&self) -> impl Iterator<Item = &dyn Hold> {
        let Backend { bins, arenas, large, .. } = &self.backend;
        let rings = arenas
            .in_use()
            .flat_map(move |shard| Class::all_small().map(move |class| &bins.bin(shard, class).ring));
        let arenas = arenas.in_use().map(|shard| arenas.arena(shard) as &dyn Hold);
        let last: [&dyn Hold; _] = [
            large,
            #[cfg(has_sampler)]
            &self.sampler,
        ];
        rings.map(|ring| ring as &dyn Hold).chain(arenas).chain(last)
    }
}

impl Hold for Instance {
    fn hold(&self) {
        self.caches.hold();
        self.inner_locks().for_each(Hold::hold);
    }

    fn let_go(&self) {
        self.inner_locks().for_each(Hold::let_go);
        self.caches.let_go();
    }

    /// Whether `whom` has any of the locks.
    fn is_taken_by(&self, whom: Taker) -> bool {
        self.caches.is_taken_by(whom) || self.inner_locks().any(|lock| lock.is_taken_by(whom))
    }
}

/// Holds every lock. Threads go on using their caches, and wait for anything else.
pub(crate) struct AllLocks {
    pub(crate) instance: &'static Instance,
    /// False in a fork handler, where this thread holds the locks already.
    has_locked: bool,
}

impl AllLocks {
    pub(crate) fn new(instance: &'static Instance) -> Self {
        let has_locked = !instance.caches.is_held_here();
        if has_locked {
            instance.hold();
        }
        debug_assert!(cfg!(loom) || instance.inner_locks().all(|lock| lock.is_taken_by(Taker::ThisThread)));
        let Backend { arenas, budget, .. } = &instance.backend;
        arenas.in_use().for_each(|shard| arenas.arena(shard).lock().ledger.settle(budget));
        AllLocks { instance, has_locked }
    }

    /// Each arena in use, in the order of the shards.
    pub(crate) fn arenas(&self) -> impl Iterator<Item = &Arena> {
        let arenas = &self.instance.backend.arenas;
        // SAFETY: the locks are held while `self` lives.
        arenas.in_use().map(|shard| unsafe { arenas.arena(shard).held() })
    }

    pub(crate) fn large(&self) -> &LargeBlocks {
        // SAFETY: the lock is held while `self` lives.
        unsafe { self.instance.backend.large.held() }
    }

    pub(crate) fn caches(&self) -> &CacheList {
        // SAFETY: the lock is held while `self` lives.
        unsafe { &self.instance.caches.held().list }
    }
}

impl Drop for AllLocks {
    fn drop(&mut self) {
        if self.has_locked {
            self.instance.let_go();
        }
    }
}
