//! What one `SnugAlloc` is made of: its store, and the register of its threads' caches.
//!
//! Locks are taken in this order: the registry of allocators, the register, bins, chunks, mappings.

use super::cache::Cache;
use super::class::Class;
use super::ordered::{Key, Node, Ordered};
use super::store::Store;
use crate::lock::sync::{Watch, Word};
use crate::os::{self, Hold, Mutex, Taker, memory, thread};
use core::cell::UnsafeCell;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// The bytes that all caches together may hold, and the bounds on one cache's share.
const ALL_CACHES: usize = 32 << 20;
const MIN_CACHE: usize = 512 << 10;
const MAX_CACHE: usize = 8 << 20;
/// Caches of ended threads that are kept for new ones.
const MAX_UNUSED: usize = 8;

/// A cache's key is the address of its thread's `Local`, or zero if it is unused, and then its own address.
pub(super) struct Register {
    caches: Ordered<()>,
    used_count: usize,
    unused_count: usize,
    /// The live blocks whose layouts name a size class that they are not in.
    pub(super) misfiled: usize,
}

const UNUSED: usize = 0;

fn cache_at((_, address): Key) -> &'static Cache {
    // SAFETY: the callers give a cache's key. It is unmapped only after it has left the register, and zeros
    // are a valid cache.
    unsafe { &*ptr::with_exposed_provenance(address) }
}

fn node_of(cache: &Cache) -> NonNull<Node<()>> {
    NonNull::from(&cache.node).cast()
}

impl Register {
    fn keys_from(&self, local: usize) -> impl Iterator<Item = Key> {
        self.caches.iter_from((local, 0)).map(Node::key)
    }

    /// The caches that are in use.
    pub(super) fn caches(&self) -> impl Iterator<Item = &Cache> {
        self.keys_from(UNUSED + 1).map(|key| -> &Cache { cache_at(key) })
    }

    /// A thread that a `fork` left behind may have had its `Local` at the same address.
    fn key_for(&self, local: usize) -> Option<Key> {
        let mut keys = self.keys_from(local).take_while(|key| key.0 == local);
        keys.find(|&key| cache_at(key).thread.load(Relaxed) != 0)
    }
}

#[repr(C)]
pub(super) struct Central {
    /// The bytes that one cache may hold. Relaxed: it is a hint.
    budget: AtomicUsize,
    /// A number that no other allocator ever has. Relaxed: it is set before the value is published.
    pub(super) id: AtomicUsize,
    /// Whether a block was ever served straight from the system. Relaxed: whatever brings a thread such a block
    /// brings it this too.
    pub(super) has_strays: AtomicBool,
    /// These two are the registry's.
    pub(super) node: UnsafeCell<Node<()>>,
    pub(super) visitors: Word,
    pub(super) watch: Watch,
    pub(super) register: Mutex<Register>,
    pub(super) store: Store,
}

impl Central {
    /// Maps an empty allocator, and gives its address.
    pub(super) fn map(limit: usize) -> Option<usize> {
        let address = memory::map_records(size_of::<Central>())?.start;
        let place = ptr::with_exposed_provenance_mut::<Central>(address);
        let register = Register { caches: Ordered::EMPTY, used_count: 0, unused_count: 0, misfiled: 0 };
        // SAFETY: the mapping is new and zeroed, which is right for the other fields.
        unsafe {
            (&raw mut (*place).node).write(UnsafeCell::new(Node::new(())));
            (&raw mut (*place).register).write(Mutex::new(register));
            Store::create(&raw mut (*place).store, limit, os::now_ms());
            (*place).watch.write();
        }
        Some(address)
    }

    /// Gives the system all that the allocator has, but for the pages of live blocks.
    ///
    /// # Safety
    /// `address` is from [`map`](Self::map). Every use of the allocator and its caches happened before this call.
    pub(super) unsafe fn dismantle(address: usize) {
        // SAFETY: the caller's promise. Each cache leaves the register before it goes.
        unsafe {
            let central = Central::at(address);
            central.watch.write();
            let mut register = central.register.lock();
            while let Some(node) = register.caches.last() {
                let key = node.as_ref().key();
                register.caches.remove(node);
                if cache_at(key).thread.load(Relaxed) != 0 {
                    cache_at(key).empty(&central.store);
                }
                memory::unmap_records(key.1, size_of::<Cache>());
            }
            drop(register);
            central.store.dismantle();
            memory::unmap_records(address, size_of::<Central>());
        }
    }

    /// # Safety
    /// `address` is from [`map`](Self::map), which happened before this call. The reference is not used once
    /// the allocator is dismantled.
    #[inline(always)]
    pub(super) unsafe fn at(address: usize) -> &'static Central {
        // SAFETY: the caller's promise.
        let central = unsafe { &*ptr::with_exposed_provenance::<Central>(address) };
        central.watch.read();
        central
    }

    #[inline]
    pub(super) fn budget(&self) -> usize {
        self.budget.load(Relaxed)
    }

    fn set_budget(&self, threads: usize) {
        let share = (ALL_CACHES / threads.max(1)).clamp(MIN_CACHE, MAX_CACHE);
        self.budget.store(share.min(self.store.ledger.limit() / 32 / threads.max(1)), Relaxed);
    }

    /// An empty cache for this thread, whose `Local` is at `local`. It should [`retire`](Self::retire) it.
    pub(super) fn enrol(&self, local: usize) -> Option<&'static Cache> {
        // In a fork handler, a new shard would have locks that are not held.
        let mut register = (!self.register.is_held_here()).then(|| self.register.lock())?;
        let unused = register.keys_from(UNUSED).next().filter(|key| key.0 == UNUSED).map(|key| key.1);
        let key = (local, unused.or_else(|| Some(memory::map_records(size_of::<Cache>())?.start))?);
        let cache = cache_at(key);
        cache.reset(&self.store);
        cache.thread.store(thread::id(), Relaxed);
        cache.shard.set(self.store.shards.join());
        // SAFETY: the node is in the tree only if it is unused, and the lock guards it.
        unsafe {
            if unused.is_some() {
                register.caches.remove(node_of(cache));
                register.unused_count -= 1;
            }
            register.caches.insert(node_of(cache), key);
        }
        register.used_count += 1;
        self.set_budget(register.used_count);
        Some(cache)
    }

    /// The cache that was enrolled for the `Local` at `local`.
    #[cold]
    pub(super) fn cache_for(&self, local: usize) -> Option<&'static Cache> {
        self.register.lock().key_for(local).map(cache_at)
    }

    /// Takes back the cache of the `Local` at `local`, if it has one.
    ///
    /// # Safety
    /// That `Local` is this thread's, and the cache is not used afterwards.
    pub(super) unsafe fn retire(&self, local: usize) {
        let Some(key) = self.register.lock().key_for(local) else { return };
        cache_at(key).empty(&self.store);
        let mut register = self.register.lock();
        self.store.shards.leave(cache_at(key).shard.get());
        register.used_count -= 1;
        self.set_budget(register.used_count);
        // SAFETY: the node is in the tree. Out of it, nobody can find the cache.
        unsafe {
            register.caches.remove(node_of(cache_at(key)));
            if register.unused_count < MAX_UNUSED || !memory::unmap_records(key.1, size_of::<Cache>()) {
                register.caches.insert(node_of(cache_at(key)), (UNUSED, key.1));
                register.unused_count += 1;
            }
        }
    }

    /// In the child of a `fork`, sees to it that nobody uses the other threads' caches. Their blocks stay in them.
    #[cfg(unix)]
    pub(super) fn forget_other_threads(&self) {
        let register = self.register.lock();
        let others = register.caches().filter(|cache| cache.thread.load(Relaxed) != thread::id());
        others.for_each(|cache| cache.thread.store(0, Relaxed));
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

    /// Whether `whom` has any of the locks.
    fn is_taken_by(&self, whom: Taker) -> bool {
        self.register.is_taken_by(whom) || self.inner_locks().any(|lock| lock.is_taken_by(whom))
    }
}
