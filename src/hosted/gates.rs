//! How calls are *watched*, at no cost to the fast paths while nothing watches: by a profile, for guarded blocks, to count
//! each thread's bytes, or for a memory checker.
//!
//! A fast path compares an id from the allocator with the one that the thread knows its cache by. It reads that id from a
//! *gate*. Whatever is to watch replaces it, so that the comparison fails. For a profile and for guarded blocks, a second
//! comparison then leads to the same cache by way of their tests. For the others, the call leaves the fast path.

use super::instance::registry::NO_ID;
use super::sized_id::SizedId;
#[cfg(has_guard)]
use crate::hosted::chunks::chunk::CHUNK;
use crate::os;
use crate::support::sync::{AtomicBool, SyncWord};
use core::sync::atomic::Ordering::Relaxed;

/// No pool starts at this address.
#[cfg(has_guard)]
const NO_POOL: usize = 1;

/// The gates change under the lock of the list of caches, and the profile under the sampler's too. Relaxed: a block is
/// sampled under that lock, and is guarded only after the pool is set. So a thread that receives such a block also sees
/// the change to the gates.
///
/// Invariants: while a profile is running, no gate is the allocator's id. `free_unguarded` is `allocate`, or leads to no
/// cache. `free` is the same until there is a pool, and from then on leads to none.
pub(super) struct Gates {
    allocate: SyncWord,
    free: SizedId,
    #[cfg(has_guard)]
    free_unguarded: SizedId,
    /// The start of the pool that its guarded blocks lie in. It never changes once it is set.
    #[cfg(has_guard)]
    pool: SyncWord,
    /// The id of the running profile, or zero.
    #[cfg(has_sampler)]
    profile: SyncWord,
    /// Whether each thread's bytes are counted.
    is_counting: AtomicBool,
}

impl Gates {
    pub(super) const fn new() -> Self {
        Gates {
            allocate: SyncWord::new(NO_ID),
            free: SizedId::new(),
            #[cfg(has_guard)]
            free_unguarded: SizedId::new(),
            #[cfg(has_guard)]
            pool: SyncWord::new(NO_POOL),
            #[cfg(has_sampler)]
            profile: SyncWord::new(0),
            is_counting: AtomicBool::new(false),
        }
    }

    #[inline(always)]
    pub(super) fn allocate(&self) -> usize {
        self.allocate.load(Relaxed)
    }

    /// The gate for any free by layout.
    #[inline(always)]
    pub(super) fn free(&self) -> usize {
        self.free.get()
    }

    /// The gate for a free by layout of the block at `_address`, unless that is guarded.
    #[inline(always)]
    pub(super) fn free_of(&self, _address: usize) -> Option<usize> {
        cfg_select! {
            has_guard => {
                if self.is_guarded(_address) {
                    core::hint::cold_path();
                    None
                } else {
                    Some(self.free_unguarded.get())
                }
            }
            _ => None,
        }
    }

    #[inline(always)]
    pub(super) fn is_guarded(&self, _address: usize) -> bool {
        cfg_select! {
            has_guard => _address & !(CHUNK - 1) == self.pool.load(Relaxed),
            _ => false,
        }
    }

    #[cfg(has_guard)]
    pub(super) fn has_pool(&self) -> bool {
        self.pool.load(Relaxed) != NO_POOL
    }

    #[cfg(has_guard)]
    pub(super) fn set_pool(&self, start: usize) {
        self.free.distrust_for_good();
        // Release: a thread that finds the pool set, and so guards a block with no lock, has the gate's change too.
        _ = self.pool.compare_exchange(NO_POOL, start, core::sync::atomic::Ordering::Release, Relaxed);
    }

    #[inline(always)]
    pub(super) fn profile(&self) -> Option<usize> {
        cfg_select! {
            has_sampler => Some(self.profile.load(Relaxed)).filter(|&id| id != 0),
            _ => None,
        }
    }

    #[cfg(has_sampler)]
    pub(super) fn set_profile(&self, id: Option<usize>) {
        self.profile.store(id.unwrap_or(0), Relaxed);
    }

    #[inline(always)]
    pub(super) fn is_counting(&self) -> bool {
        self.is_counting.load(Relaxed)
    }

    pub(super) fn start_counting(&self) {
        self.is_counting.store(true, Relaxed);
    }

    /// Brings them in line with what watches, and with the allocator's two ids.
    pub(super) fn follow(&self, id: usize, sized_id: usize) {
        debug_assert!(self.profile() != Some(id));
        let gate = if self.is_counting() || os::uses_malloc() { NO_ID } else { self.profile().unwrap_or(id) };
        self.allocate.store(gate, Relaxed);
        let sized_gate = if sized_id == id { gate } else { NO_ID };
        self.free.set(sized_gate);
        #[cfg(has_guard)]
        self.free_unguarded.set(sized_gate);
    }

    /// Makes every later free by layout miss the fast path. It needs no lock.
    pub(super) fn distrust_layouts_for_good(&self) {
        self.free.distrust_for_good();
        #[cfg(has_guard)]
        self.free_unguarded.distrust_for_good();
    }
}
