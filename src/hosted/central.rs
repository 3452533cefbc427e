//! What one `SnugAlloc` is made of: its store, and the register of its threads' caches.
//!
//! Locks are taken in this order: the list of allocators, the register, bins, chunks, mappings. Only
//! [`Central::hold`] has more than one at a time.

use super::cache::Cache;
use super::class::Class;
use super::ordered::{Node, Ordered};
use super::space::Idle;
use super::store::Store;
use crate::lock::sync::Watch;
use crate::os::{self, Hold, Mutex, memory};
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// The bytes that all caches together may hold, and the bounds on one cache's share.
const ALL_CACHES: usize = 32 << 20;
const MIN_CACHE: usize = 512 << 10;
const MAX_CACHE: usize = 8 << 20;
/// Caches of ended threads that are kept for new ones.
const MAX_UNUSED: usize = 8;

/// Both trees are keyed by a cache's address.
pub(super) struct Register {
    used: Ordered<()>,
    unused: Ordered<()>,
    used_count: usize,
    unused_count: usize,
}

fn cache_at(address: usize) -> &'static Cache {
    // SAFETY: the callers give a cache's address. It is unmapped only after its thread has retired it and
    // it has left the register, and zeros are a valid cache.
    unsafe { &*ptr::with_exposed_provenance(address) }
}

fn node_of(cache: &Cache) -> NonNull<Node<()>> {
    NonNull::from(&cache.node).cast()
}

impl Register {
    pub(super) fn caches(&self) -> impl Iterator<Item = &Cache> {
        self.used.iter().map(|node| cache_at(node.key().0))
    }
}

/// It is never unmapped: a thread may hold a cache of it long after its `SnugAlloc` is gone.
#[repr(C)]
pub(super) struct Central {
    /// The bytes that one cache may hold. Relaxed: it is a hint.
    budget: AtomicUsize,
    /// The next in the list of allocators. Relaxed: that list's lock guards it.
    pub(super) next: AtomicUsize,
    /// Whether no call will come to purge what an ending thread gives back. Relaxed: it is a hint.
    pub(super) is_dropped: AtomicBool,
    pub(super) watch: Watch,
    pub(super) register: Mutex<Register>,
    pub(super) store: Store,
}

impl Central {
    /// Maps an empty allocator, and gives its address.
    pub(super) fn map(limit: usize) -> Option<usize> {
        let address = memory::map_records(size_of::<Central>())?.start;
        let place = ptr::with_exposed_provenance_mut::<Central>(address);
        let register =
            Register { used: Ordered::EMPTY, unused: Ordered::EMPTY, used_count: 0, unused_count: 0 };
        // SAFETY: the mapping is new and zeroed, which is right for the other fields.
        unsafe {
            (&raw mut (*place).register).write(Mutex::new(register));
            Store::create(&raw mut (*place).store, limit, os::now_ms());
            (*place).watch.write();
        }
        Some(address)
    }

    /// # Safety
    /// `address` is from [`map`](Self::map), which happened before this call.
    #[inline(always)]
    pub(super) unsafe fn at(address: usize) -> &'static Central {
        // SAFETY: the caller's promise.
        let central = unsafe { &*ptr::with_exposed_provenance::<Central>(address) };
        central.watch.read();
        central
    }

    pub(super) fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    #[inline]
    pub(super) fn budget(&self) -> usize {
        self.budget.load(Relaxed)
    }

    fn set_budget(&self, threads: usize) {
        let share = (ALL_CACHES / threads.max(1)).clamp(MIN_CACHE, MAX_CACHE);
        self.budget.store(share.min(self.store.ledger.limit() / 32 / threads.max(1)), Relaxed);
    }

    /// An empty cache for this thread, which must [`retire`](Self::retire) it.
    pub(super) fn enrol(&self) -> Option<&'static Cache> {
        // In a fork handler, a new shard would have locks that are not held.
        let mut register = (!self.register.is_held_here()).then(|| self.register.lock())?;
        let unused = register.unused.iter().next().map(|node| node.key().0);
        let address = unused.or_else(|| Some(memory::map_records(size_of::<Cache>())?.start))?;
        let cache = cache_at(address);
        cache.reset(&self.store);
        cache.owner.set(self.address());
        cache.shard.set(self.store.shards.join());
        // SAFETY: the node is in the tree of unused caches or in none, and the lock guards it.
        unsafe {
            if unused.is_some() {
                register.unused.remove(node_of(cache));
                register.unused_count -= 1;
            }
            register.used.insert(node_of(cache), (address, 0));
        }
        register.used_count += 1;
        self.set_budget(register.used_count);
        Some(cache)
    }

    /// # Safety
    /// `cache` is this thread's, from [`enrol`](Self::enrol), and is not used afterwards.
    pub(super) unsafe fn retire(&self, cache: NonNull<Cache>) {
        let (address, cache) = (cache.addr().get(), cache_at(cache.addr().get()));
        cache.empty(&self.store);
        if self.is_dropped.load(Relaxed) {
            self.store.purge(Idle::All, usize::MAX);
        }
        let mut register = self.register.lock();
        self.store.shards.leave(cache.shard.get());
        register.used_count -= 1;
        self.set_budget(register.used_count);
        let bytes = address..address + size_of::<Cache>().next_multiple_of(memory::page_size());
        // SAFETY: the node is in the tree of used caches. Out of it, nobody can find the cache.
        unsafe {
            register.used.remove(node_of(cache));
            if register.unused_count < MAX_UNUSED || !memory::unmap(bytes) {
                register.unused.insert(node_of(cache_at(address)), (address, 0));
                register.unused_count += 1;
            }
        }
    }

    /// Every lock but the register's, in order. The shards in use change only under that one.
    fn inner_locks(&self) -> impl Iterator<Item = &dyn Hold> {
        let Store { shards, pages, mappings, .. } = &self.store;
        let bins = shards
            .in_use()
            .flat_map(move |shard| Class::all().map(move |class| &shards.bin(shard, class).ring));
        bins.map(|ring| ring as &dyn Hold).chain([&pages.chunks as &dyn Hold, mappings])
    }
}

impl Hold for Central {
    fn hold(&self) {
        self.register.hold();
        self.inner_locks().for_each(Hold::hold);
    }

    fn let_go(&self) {
        self.inner_locks().for_each(Hold::let_go);
        self.register.let_go();
    }
}
