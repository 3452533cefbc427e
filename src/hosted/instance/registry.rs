//! Every allocator that is in use, for those who must reach one without a borrow: a thread that ends, `fork`, and
//! the unloading of this code.

use super::Instance;
use crate::hosted::common::node_tree::{Key, Node, NodeTree};
use crate::os::{Hold, Mutex, wait};
use crate::settings::environment::Environment;
use crate::support::checksum::digest;
use core::ops::RangeInclusive;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The id of an allocator whose threads get no caches: one that has not been used, or that came after all other
/// numbers were used up. No thread's `Local` ever has it, nor zero.
pub(crate) const NO_ID: usize = 1;
/// Another number that leads to no cache.
pub(crate) const NEVER_ID: usize = 3;

/// Invariants: an instance is in the tree from before its first call until it is dismantled, and gets visitors only
/// while it is. Ids only rise.
pub(crate) struct Registry {
    /// By id, and then by address.
    allocators: NodeTree<()>,
    last_id: Option<usize>,
    /// The settings that each allocator starts with, once they have been read.
    pub(crate) environment: Option<Environment>,
}

pub(crate) static REGISTRY: Mutex<Registry> =
    Mutex::new(Registry { allocators: NodeTree::EMPTY, last_id: None, environment: None });

/// The number after which ids start. A library may have its own copy of this code, and be lent an allocator of the
/// program's, whose id must differ from those of its own. So each copy starts at a hash of its registry's address, in
/// the lower half of all numbers.
fn id_before_the_first() -> usize {
    let hash = digest([(&raw const REGISTRY).addr()]) as usize;
    (hash << (usize::BITS - u32::BITS) >> 1) | NEVER_ID
}

fn node_of(instance: &Instance) -> NonNull<Node<()>> {
    NonNull::from(&instance.node).cast()
}

impl Registry {
    /// A number for an allocator or a profile, which no other ever has. It is odd, as [`NO_ID`] is, so that it never
    /// equals an aligned address.
    pub(crate) fn new_id(&mut self) -> Option<usize> {
        self.last_id.unwrap_or_else(id_before_the_first).checked_add(2).inspect(|&id| self.last_id = Some(id))
    }

    /// Enters an allocator, and gives its id.
    ///
    /// # Safety
    /// The allocator at `address` is new, and is dismantled only by [`dismantle`].
    pub(crate) unsafe fn enter(&mut self, address: usize) -> usize {
        let id = self.new_id().unwrap_or(NO_ID);
        debug_assert!(id == NO_ID || self.first_from((id, 0)).is_none());
        // SAFETY: the caller guarantees that the instance is new, so its node is in no tree.
        unsafe {
            Instance::at(address).id.store(id, Relaxed);
            self.allocators.insert(node_of(Instance::at(address)), (id, address));
        }
        id
    }

    /// Each reference is good for as long as the registry stays locked.
    pub(crate) fn allocators(&self) -> impl Iterator<Item = &'static Instance> {
        // SAFETY: an allocator stays mapped while it is in the registry, which is borrowed.
        self.allocators.iter().map(|node| unsafe { Instance::at(node.key().1) })
    }

    pub(crate) fn first_from(&self, key: Key) -> Option<Key> {
        self.allocators.iter_from(key).next().map(Node::key)
    }
}

/// Calls `work` on each allocator with one of these `ids`. It is not dismantled meanwhile, and no lock is held.
pub(crate) fn visit(ids: RangeInclusive<usize>, work: &dyn Fn(&Instance)) {
    let mut from = (*ids.start(), 0);
    loop {
        let registry = REGISTRY.lock();
        let Some((id, address)) = registry.first_from(from).filter(|(id, _)| ids.contains(id)) else {
            return;
        };
        // SAFETY: the allocator is in the registry, which is locked. After that, `dismantle` waits for its visitors.
        let instance = unsafe { Instance::at(address) };
        // Relaxed: the registry's lock orders it.
        instance.visitors.fetch_add(1, Relaxed);
        drop(registry);
        work(instance);
        instance.watch.read();
        // Release: the visit comes before the dismantling.
        instance.visitors.fetch_sub(1, Release);
        from = (id, address + 1);
    }
}

/// Takes an allocator out, waits for its visitors, and gives the system all but the pages of its live blocks.
///
/// # Safety
/// The allocator at `address` is in the registry. But for visits, every use of it happened before this call.
pub(crate) unsafe fn dismantle(address: usize) {
    // SAFETY: the caller guarantees that the allocator is in the registry and that only visitors still use it. Once it
    // is removed it gets no new ones.
    unsafe {
        let instance = Instance::at(address);
        REGISTRY.lock().allocators.remove(node_of(instance));
        if instance.caches.is_held_here() {
            // This is a fork handler, and a visitor may be waiting for the locks.
            instance.let_go();
        }
        // Acquire: every visit comes before the dismantling.
        let is_alone = || (instance.visitors.load(Acquire) == 0).then_some(());
        is_alone().unwrap_or_else(|| wait::until(is_alone));
        Instance::dismantle(address);
    }
}
