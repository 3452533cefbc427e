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
use core::iter;

impl Instance {
    /// Every lock, in order.
    fn locks(&self) -> impl DoubleEndedIterator<Item = &dyn Hold> {
        // The shards in use change only under the first lock, so they are not read before that is passed.
        iter::once(&self.caches as &dyn Hold).chain(iter::once_with(|| self.inner_locks()).flatten())
    }

    fn inner_locks(&self) -> impl DoubleEndedIterator<Item = &dyn Hold> {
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

/// The locks are released in reverse, so those that a thread holds are at any moment the first few. A signal handler on
/// that thread can then take any other.
impl Hold for Instance {
    fn hold(&self) {
        self.locks().for_each(Hold::hold);
    }

    fn let_go(&self) {
        self.locks().rev().for_each(Hold::let_go);
    }

    /// Whether `whom` has any of the locks.
    fn is_taken_by(&self, whom: Taker) -> bool {
        self.locks().any(|lock| lock.is_taken_by(whom))
    }
}

/// Holds every lock. Threads go on using their caches, and wait for anything else.
pub(crate) struct AllLocks {
    pub(crate) instance: &'static Instance,
    /// How many it took itself. This thread held the others already: in a fork handler, or in an `exit` handler that a
    /// signal started while another `AllLocks` was alive.
    taken: usize,
}

impl AllLocks {
    pub(crate) fn new(instance: &'static Instance) -> Self {
        let missing = instance.locks().skip_while(|lock| lock.is_taken_by(Taker::ThisThread));
        let taken = missing.inspect(|lock| lock.hold()).count();
        debug_assert!(cfg!(loom) || instance.locks().all(|lock| lock.is_taken_by(Taker::ThisThread)));
        let Backend { arenas, budget, .. } = &instance.backend;
        arenas.in_use().for_each(|shard| arenas.arena(shard).lock().ledger.settle(budget));
        AllLocks { instance, taken }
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
        self.instance.locks().rev().take(self.taken).for_each(Hold::let_go);
    }
}
