//! The caches of one allocator.

use super::Cache;
use super::chain::Chain;
use crate::hosted::backend::router::Backend;
use crate::hosted::common::node_tree::{Key, Node, NodeTree};
use crate::hosted::common::size_class::Class;
use crate::os::{Guard, fence, memory};
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;

/// Caches of ended threads that are kept for new ones, so that a thread for each task costs no system calls.
/// Their pages stay resident, about a MiB in all, so there are only enough for tasks that overlap on a few processors.
const MAX_UNUSED: usize = 32;
/// A few keep their blocks too, so that the next thread starts with a warm cache. Until then they are like the caches of
/// threads that sleep. Each may have this many bytes of capacity.
const MAX_WARM: usize = 4;
const MAX_WARM_BYTES: usize = 1 << 20;
const UNUSED: usize = 0;
const WARM: usize = 1;

/// A cache's key is the address of its thread's `Local`, or [`UNUSED`] or [`WARM`], and then its own address.
///
/// Invariants: the two counts are those of the active and the unused caches. An unused cache has no block. Of the
/// caches for one `Local`, all but at most one were left behind by a `fork`.
pub(crate) struct CacheList {
    caches: NodeTree<()>,
    /// The caches that may have blocks, by address. Upkeep visits no others, so threads that sleep cost it no time.
    active: NodeTree<()>,
    active_count: usize,
    unused_count: usize,
    /// The live blocks whose layouts name a size class that they are not in, which no cache may take.
    pub(crate) mismatched: usize,
    /// The address of the next cache to visit for a growing arena.
    pub(crate) visited: usize,
}

fn cache_at((_, address): Key) -> &'static Cache {
    // SAFETY: the callers give a cache's key. It is unmapped only after it has left the list, and zeros
    // are a valid cache.
    unsafe { &*ptr::with_exposed_provenance(address) }
}

fn node_of(cache: &Cache) -> NonNull<Node<()>> {
    NonNull::from(&cache.node).cast()
}

impl CacheList {
    pub(crate) const EMPTY: Self = CacheList {
        caches: NodeTree::EMPTY,
        active: NodeTree::EMPTY,
        active_count: 0,
        unused_count: 0,
        mismatched: 0,
        visited: 0,
    };

    pub(crate) fn active_count(&self) -> usize {
        self.active_count
    }

    fn keys_from(&self, local: usize) -> impl Iterator<Item = Key> {
        self.caches.iter_from((local, 0)).map(Node::key)
    }

    /// All but the unused ones.
    pub(crate) fn in_use(&self) -> impl Iterator<Item = &Cache> {
        self.in_use_from((0, 0)).map(|(_, cache)| cache)
    }

    /// The same from a `key` on, each with its own.
    pub(crate) fn in_use_from(&self, key: Key) -> impl Iterator<Item = (Key, &Cache)> {
        self.caches
            .iter_from(key.max((UNUSED + 1, 0)))
            .map(|node| -> (Key, &Cache) { (node.key(), cache_at(node.key())) })
    }

    /// The first active cache at `address` or above. It stays mapped for as long as the list's lock is held.
    pub(crate) fn active_from(&self, address: usize) -> Option<&'static Cache> {
        self.active.iter_from((0, address)).next().map(|node| cache_at(node.key()))
    }

    /// Inserts a cache of this list in the tree of active ones, or removes it, as its `is_active` flag says.
    pub(crate) fn follow(&mut self, cache: &Cache) {
        let (node, is_active) = (NonNull::from(&cache.active_node).cast(), cache.is_active());
        // SAFETY: the flag tells whether the node is in the tree, and the list is borrowed exclusively.
        unsafe {
            match (cache.is_listed.replace(is_active), is_active) {
                (false, true) => self.active.insert(node, (0, ptr::from_ref(cache).addr())),
                (true, false) => self.active.remove(node),
                _ => return,
            }
        }
        self.active_count = if is_active { self.active_count + 1 } else { self.active_count - 1 };
    }

    pub(crate) fn set_active(&mut self, cache: &Cache, is_active: bool) {
        cache.is_active.store(is_active, Relaxed);
        self.follow(cache);
    }

    /// The cache of the `Local` at `local`. A thread that a `fork` left behind may have had its own at that address.
    pub(crate) fn find(&self, local: usize) -> Option<&'static Cache> {
        let keys = self.keys_from(local).take_while(|key| key.0 == local);
        keys.map(cache_at).find(|cache| cache.thread.load(Relaxed) != 0)
    }

    fn first_of(&self, kind: usize) -> Option<Key> {
        self.keys_from(kind).next().filter(|key| key.0 == kind)
    }

    /// The shard of the warm cache that the next thread will get, if there is one.
    pub(crate) fn warm_shard(&self) -> Option<usize> {
        self.first_of(WARM).map(|key| cache_at(key).shard.get())
    }

    /// A cache for the `Local` at `local`, which is all zeros or was an ended thread's. The lock is opened to map one.
    pub(crate) fn add(list: &mut Guard<'_, Self>, local: usize, chain: &Chain) -> Option<&'static Cache> {
        debug_assert!(local > WARM && list.find(local).is_none());
        let old = list.first_of(WARM).or_else(|| list.first_of(UNUSED));
        let new = || Some(list.unlocked(|| memory::map_metadata(size_of::<Cache>()))?.start);
        let key = (local, old.map(|key| key.1).or_else(new)?);
        let cache = cache_at(key);
        // SAFETY: the cache is in the tree and the chain only if it is an old one, and the list is borrowed.
        unsafe {
            if let Some((kind, _)) = old {
                list.caches.remove(node_of(cache));
                list.unused_count -= usize::from(kind == UNUSED);
            } else {
                chain.link(cache);
            }
            list.caches.insert(node_of(cache), key);
        }
        list.set_active(cache, true);
        Some(cache)
    }

    /// Keeps `cache` with its blocks for another thread, and tells whether it has. Where
    /// no other thread could flush it, or while the heap shrinks, it is not kept.
    ///
    /// # Safety
    /// It is in use in this list, and its thread does not use it afterwards.
    pub(crate) unsafe fn keep_warm(&mut self, cache: &Cache, backend: &Backend) -> bool {
        let is_wanted = cache.is_active()
            && cache.allowed.get() <= MAX_WARM_BYTES
            && self.keys_from(WARM).take_while(|key| key.0 == WARM).count() < MAX_WARM
            && fence::has_heavy()
            && !backend.budget.controller.is_shrinking();
        if is_wanted {
            cache.thread.store(0, Relaxed);
            backend.quota.release(0, &cache.is_sharer);
            // SAFETY: the caller guarantees that the node is in the tree.
            unsafe { self.caches.rekey(node_of(cache), (WARM, ptr::from_ref(cache).addr())) };
        }
        is_wanted
    }

    /// Keeps the cache at `address` for another thread, or unmaps it with the lock open.
    ///
    /// # Safety
    /// It is in use in this list and is in the `chain`. It is empty, and is not used afterwards.
    pub(crate) unsafe fn remove(
        list: &mut Guard<'_, Self>,
        address: usize,
        chain: &Chain,
        backend: &Backend,
    ) {
        let unused = (UNUSED, address);
        debug_assert!(Class::all().all(|class| cache_at(unused).filled(class).is_empty()));
        list.set_active(cache_at(unused), false);
        backend.quota.release(0, &cache_at(unused).is_sharer);
        // SAFETY: the cache is in the tree and the chain. Out of both, nobody can find it.
        unsafe {
            list.caches.remove(node_of(cache_at(unused)));
            if list.unused_count >= MAX_UNUSED && chain.try_unlink(cache_at(unused)) {
                if list.unlocked(|| memory::unmap_metadata(address, size_of::<Cache>())) {
                    return;
                }
                chain.link(cache_at(unused));
            }
            list.caches.insert(node_of(cache_at(unused)), unused);
            list.unused_count += 1;
        }
    }

    /// Empties every cache into `backend` and unmaps it.
    ///
    /// # Safety
    /// `backend` is their allocator's. Every use of the caches happened before this call.
    pub(crate) unsafe fn dismantle(&mut self, backend: &Backend) {
        while let Some(node) = self.caches.last() {
            // SAFETY: the caller guarantees that the caches are unused and belong to `backend`. Each leaves the list
            // before it is unmapped.
            unsafe {
                let key = node.as_ref().key();
                self.caches.remove(node);
                // A cache that a `fork` left locked may be half changed, so it is not flushed.
                if key.0 != UNUSED && cache_at(key).lock_remotely(false).is_some() {
                    cache_at(key).flush(backend);
                }
                memory::unmap_metadata(key.1, size_of::<Cache>());
            }
        }
    }
}
