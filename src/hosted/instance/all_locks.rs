//! Holding every lock of an instance at once: to look at it, for a request's last attempt, and across `fork`.
//!
//! Locks are taken in this order: the registry, the list of caches, bins, chunks, large blocks.

use super::Instance;
use crate::hosted::backend::router::Backend;
use crate::hosted::cache::list::CacheList;
use crate::hosted::common::size_class::Class;
use crate::hosted::large::LargeBlocks;
use crate::hosted::pages::page_heap::Chunks;
use crate::os::{Hold, Taker};

impl Instance {
    /// Every lock but the list of caches', in order. The shards in use change only under that one.
    fn inner_locks(&self) -> impl Iterator<Item = &dyn Hold> {
        let Backend { bins, pages, large, .. } = &self.backend;
        let rings =
            bins.in_use().flat_map(move |shard| Class::all().map(move |class| &bins.bin(shard, class).ring));
        rings.map(|ring| ring as &dyn Hold).chain([&pages.chunks as &dyn Hold, large])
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
        AllLocks { instance, has_locked }
    }

    pub(crate) fn chunks(&self) -> &Chunks {
        // SAFETY: the lock is held while `self` lives.
        unsafe { self.instance.backend.pages.chunks.held() }
    }

    pub(crate) fn large(&self) -> &LargeBlocks {
        // SAFETY: the lock is held while `self` lives.
        unsafe { self.instance.backend.large.held() }
    }

    pub(crate) fn caches(&self) -> &CacheList {
        // SAFETY: the lock is held while `self` lives.
        unsafe { self.instance.caches.held() }
    }
}

impl Drop for AllLocks {
    fn drop(&mut self) {
        if self.has_locked {
            self.instance.let_go();
        }
    }
}
