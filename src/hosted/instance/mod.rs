//! An *instance* is what a `SnugAlloc` maps at its first use: a backend, and the list of its threads' caches. This
//! layer owns the instances and the order of their locks, and touches `cache`, `backend`, the layers under that, and
//! the sampler of `profile`.

pub(super) mod all_locks;
mod pass;
pub(super) mod registry;
mod settings;
mod upkeep;

use crate::hosted::arena::homes::needs_many_shards;
use crate::hosted::backend::router::Backend;
use crate::hosted::cache::Cache;
use crate::hosted::cache::chain::Chain;
use crate::hosted::cache::list::CacheList;
use crate::hosted::common::node_tree::Node;
#[cfg(has_sampler)]
use crate::hosted::profile::sampler::Sampler;
use crate::os::{self, Mutex, fence, memory, thread};
use crate::support::sync::{AtomicBool, AtomicU32, AtomicUsize, SyncWord, Watch};
use core::cell::UnsafeCell;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use pass::Pass;

/// Invariants: its id is its key in the registry. Each cache in use counts as one thread of its shard, and holds only
/// blocks of this backend. It has no visitors when it is dismantled.
#[repr(C)]
pub(crate) struct Instance {
    /// Whether a pass of upkeep is under way. Relaxed: it is a hint.
    is_in_pass: AtomicBool,
    /// A number that no other allocator ever has. Relaxed: it is set before the value is published.
    pub(crate) id: AtomicUsize,
    /// Whether an emergency block was ever served straight from the system. Relaxed: whatever hands a thread such a
    /// block also makes this store visible to it.
    pub(super) has_emergency_blocks: AtomicBool,
    /// Whether a profile is running, so that no thread may keep its cache bound. Relaxed: a thread sees it at the latest
    /// once it has taken its cache's lock, under which the profile's start closes the cache's fast paths.
    #[cfg(has_sampler)]
    pub(super) is_profiled: AtomicBool,
    /// This field and the next belong to the registry.
    pub(crate) node: UnsafeCell<Node<()>>,
    pub(super) visitors: SyncWord,
    pub(crate) watch: Watch,
    /// Calls only try this lock, so its holder may make system calls.
    pub(super) pass: Mutex<Pass>,
    pub(super) caches: Mutex<CacheList>,
    pub(super) chain: Chain,
    pub(super) backend: Backend,
    /// When a growing arena last had caches visited, in microseconds. Relaxed: it is a hint.
    visited_at: AtomicU32,
    #[cfg(has_sampler)]
    pub(super) sampler: Mutex<Sampler>,
}

impl Instance {
    /// Maps an empty instance, and gives its address.
    pub(crate) fn map(limit: usize) -> Option<usize> {
        let address = memory::map_metadata(size_of::<Instance>())?.start;
        let place = ptr::with_exposed_provenance_mut::<Instance>(address);
        // SAFETY: the mapping is new and zeroed, which is right for the other fields.
        unsafe {
            (&raw mut (*place).node).write(UnsafeCell::new(Node::new(())));
            (&raw mut (*place).pass).write(Mutex::new(Pass::starting_at(os::now_ms())));
            (&raw mut (*place).caches).write(Mutex::new(CacheList::EMPTY));
            Backend::create(&raw mut (*place).backend, limit);
            (*place).watch.write();
        }
        Some(address)
    }

    /// Gives the system all that the allocator has, but for the pages of live blocks.
    ///
    /// # Safety
    /// `address` is from [`map`](Self::map). Every use of the allocator and its caches happened before this call.
    pub(super) unsafe fn dismantle(address: usize) {
        // SAFETY: the caller guarantees that the instance is mapped, and that nobody uses it or its caches any more.
        unsafe {
            let instance = Instance::at(address);
            instance.watch.write();
            debug_assert!(instance.visitors.load(Relaxed) == 0);
            instance.caches.lock().dismantle(&instance.backend);
            instance.backend.dismantle();
            #[cfg(has_sampler)]
            instance.sampler.lock().dismantle();
            memory::unmap_metadata(address, size_of::<Instance>());
        }
    }

    /// # Safety
    /// `address` is from [`map`](Self::map), which happened before this call. The reference is not used once
    /// the allocator is dismantled.
    #[inline(always)]
    pub(crate) unsafe fn at(address: usize) -> &'static Instance {
        // SAFETY: the caller guarantees that `map` made an instance here, and that it outlives the reference.
        let instance = unsafe { &*ptr::with_exposed_provenance::<Instance>(address) };
        instance.watch.read();
        instance
    }

    fn update_quota(&self, caches: &CacheList) {
        self.backend.quota.update(caches.active_count(), &self.backend.budget);
    }

    /// A cache for this thread, whose `Local` is at `local`. It should [`retire`](Self::retire) it.
    pub(super) fn enrol(&self, local: usize) -> Option<&'static Cache> {
        fence::prepare();
        // In a fork handler, a new shard would have locks that are not held.
        (!self.caches.is_held_here()).then_some(())?;
        let (homes, mut caches) = (&self.backend.arenas.homes, self.caches.lock());
        // A thread whose first call came from its last destructors never retired the cache for this address.
        if let Some(cache) = caches.find(local) {
            cache.thread.store(thread::id(), Relaxed);
            return Some(cache);
        }
        let processors = if homes.is_crowded() { caches.unlocked(|| self.count_processors()) } else { 0 };
        let shard = homes.join(processors, caches.warm_shard());
        let Some(cache) = CacheList::add(&mut caches, local, &self.chain) else {
            homes.leave(shard);
            return None;
        };
        cache.reset(&self.backend);
        cache.thread.store(thread::id(), Relaxed);
        cache.shard.set(shard);
        self.update_quota(&caches);
        Some(cache)
    }

    /// The processors that this thread and earlier ones may run on, or zero unless there is room for their shards. One
    /// thread's would not do: servers often pin each thread to one.
    fn count_processors(&self) -> usize {
        let processors = self.backend.quota.processors.add_this_threads();
        if needs_many_shards(processors) && self.backend.make_room_for_shards() { processors } else { 0 }
    }

    /// Has upkeep visit this thread's `cache` again, after a remote flush.
    #[cold]
    pub(super) fn activate(&self, cache: &Cache) {
        if !cache.acknowledge_flush() {
            let mut caches = self.caches.lock();
            caches.set_active(cache, true);
            self.update_quota(&caches);
        }
    }

    /// The cache that was enrolled for the `Local` at `local`.
    #[cold]
    pub(super) fn cache_for(&self, local: usize) -> Option<&'static Cache> {
        self.caches.lock().find(local)
    }

    /// Takes back the cache of the `Local` at `local`, if it has one.
    ///
    /// # Safety
    /// That `Local` is this thread's, and the cache is not used afterwards.
    pub(super) unsafe fn retire(&self, local: usize) {
        let mut caches = self.caches.lock();
        let Some(cache) = caches.find(local) else { return };
        let shard = cache.shard.get();
        self.backend.arenas.homes.withdraw(&cache.load);
        // SAFETY: the caller guarantees that `local` is this thread's, so this is the cache's owner, which does not use it
        // afterwards. It is in this list, and is emptied before it is removed.
        unsafe {
            if !caches.keep_warm(cache, &self.backend) {
                caches.unlocked(|| cache.flush(&self.backend));
                CacheList::remove(&mut caches, ptr::from_ref(cache).addr(), &self.chain, &self.backend);
            }
        }
        self.backend.arenas.homes.leave(shard);
        self.update_quota(&caches);
    }
}
