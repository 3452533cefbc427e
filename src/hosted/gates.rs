//! How a profile intercepts the fast paths, at no cost while none is running.
//!
//! A fast path compares an id from the allocator with the one that the thread knows its cache by. Here it reads that id
//! from a *gate*, which a profile replaces with its own. The comparison then fails, and a second one leads to the same
//! cache by way of the sampler's tests.

use super::instance::registry::NO_ID;
use super::sized_id::SizedId;
use crate::support::sync::SyncWord;
use core::sync::atomic::Ordering::Relaxed;

/// The gates change under the lock of the list of caches, and the profile under the sampler's too. Relaxed: a block is
/// sampled under that lock, so a thread that receives such a block also sees the profile's id in the gates.
///
/// Invariants: while a profile is running, neither gate is the allocator's id. `free` is `allocate`, or leads to no
/// cache.
pub(super) struct Gates {
    allocate: SyncWord,
    free: SizedId,
    /// The id of the running profile, or zero.
    profile: SyncWord,
}

impl Gates {
    pub(super) const fn new() -> Self {
        Gates { allocate: SyncWord::new(NO_ID), free: SizedId::new(), profile: SyncWord::new(0) }
    }

    #[inline(always)]
    pub(super) fn allocate(&self) -> usize {
        self.allocate.load(Relaxed)
    }

    #[inline(always)]
    pub(super) fn free(&self) -> usize {
        self.free.get()
    }

    #[inline(always)]
    pub(super) fn profile(&self) -> Option<usize> {
        Some(self.profile.load(Relaxed)).filter(|&id| id != 0)
    }

    pub(super) fn set_profile(&self, id: Option<usize>) {
        self.profile.store(id.unwrap_or(0), Relaxed);
    }

    /// Brings them in line with the profile and the allocator's two ids.
    pub(super) fn follow(&self, id: usize, sized_id: usize) {
        debug_assert!(self.profile() != Some(id));
        let gate = self.profile().unwrap_or(id);
        self.allocate.store(gate, Relaxed);
        self.free.set(if sized_id == id { gate } else { NO_ID });
    }

    /// Makes every later free by layout miss the fast path. Unlike the other changes, it needs no lock.
    pub(super) fn distrust_layouts_for_good(&self) {
        self.free.distrust_for_good();
    }
}
