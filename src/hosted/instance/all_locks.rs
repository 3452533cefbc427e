//! Holding every lock of an instance at once: to look at it, for a request's last attempt, and across `fork`.
//!
//! Locks are taken in this order: the registry, the pass, the list of caches, that for probing the system, the permits,
//! those for growth, bins, large blocks, arenas, the sampler. A cache's own lock is not among them: its owner waits for
//! nothing under it, and anybody else has the list's and does not wait long.

use super::Instance;
use crate::hosted::arena::heap::Arena;
use crate::hosted::backend::router::Backend;
use crate::hosted::cache::list::CacheList;
use crate::hosted::common::permits::Permits;
use crate::hosted::common::size_class::SMALL_COUNT;
use crate::hosted::large::blocks::LargeBlocks;
use crate::os::{Hold, Taker, wait};
use core::iter;

impl Instance {
    /// Every lock, in order.
    fn locks(&self) -> impl DoubleEndedIterator<Item = &dyn Hold> {
        // The shards in use change only under the list's lock, so they are not read before that is passed.
        let first: [&dyn Hold; _] = [&self.pass, &self.caches, &self.backend.large.probing];
        let last: [&dyn Hold; _] = [
            #[cfg(has_sampler)]
            &self.sampler,
        ];
        first.into_iter().chain(iter::once_with(|| self.shards_locks()).flatten()).chain(last)
    }

    fn shards_locks(&self) -> impl DoubleEndedIterator<Item = &dyn Hold> {
        const BINS: usize = SMALL_COUNT - 1;
        let (Backend { bins, arenas, large, .. }, shards) =
            (&self.backend, self.backend.arenas.homes.in_use().end);
        let permits = (0..Permits::count(shards)).map(|number| &arenas.permits.0.get(number).0 as &dyn Hold);
        permits.chain((0..(BINS + 3) * shards).map(move |number| -> &dyn Hold {
            match (number / shards, number % shards) {
                (0, shard) => &arenas.shards.get(shard).growth,
                (kind @ 1..=BINS, shard) => &bins.0.get(shard)[kind - 1].ring,
                (kind, shard) if kind == BINS + 1 => &large.shards.get(shard).blocks,
                (_, shard) => arenas.arena(shard),
            }
        }))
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
        for shard in arenas.homes.in_use() {
            arenas.shards.get(shard).lock(budget).ledger.settle(budget);
        }
        AllLocks { instance, taken }
    }

    /// Calls `piece` under every lock for as long as it asks for another. Threads that wait get a turn in between.
    pub(crate) fn in_pieces(instance: &'static Instance, piece: &mut dyn FnMut(&AllLocks) -> bool) {
        let is_nested = instance.pass.is_held_here();
        while piece(&AllLocks::new(instance)) {
            if !is_nested {
                wait::let_others_in();
            }
        }
    }

    /// Each arena in use, in the order of the shards.
    pub(crate) fn arenas(&self) -> impl Iterator<Item = &Arena> {
        let arenas = &self.instance.backend.arenas;
        // SAFETY: the locks are held while `self` lives.
        arenas.homes.in_use().map(|shard| unsafe { arenas.arena(shard).held() })
    }

    /// The large blocks of each shard in use.
    pub(crate) fn large(&self) -> impl Iterator<Item = &LargeBlocks> {
        let Backend { arenas, large, .. } = &self.instance.backend;
        // SAFETY: the locks are held while `self` lives.
        arenas.homes.in_use().map(|shard| unsafe { large.shards.get(shard).blocks.held() })
    }

    pub(crate) fn caches(&self) -> &CacheList {
        // SAFETY: the lock is held while `self` lives.
        unsafe { self.instance.caches.held() }
    }
}

impl Drop for AllLocks {
    fn drop(&mut self) {
        self.instance.locks().rev().take(self.taken).for_each(Hold::let_go);
    }
}
