//! How a profile catches the fast paths, at no cost while there is none.
//!
//! A fast path compares an id from the allocator with the one that the thread knows its cache by. Here it reads that id
//! from a *gate*, which a profile replaces with its own. The comparison then fails, and a second one leads to the same
//! cache by way of the sampler's tests.

use super::instance::registry::NO_ID;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// They change under the lock of the list of caches, and the profile under the sampler's too. Relaxed: a block is
/// sampled under that lock, so whatever brings a thread such a block brings it the closed gates.
///
/// Invariants: while a profile is running, neither gate is the allocator's id. `free` is `allocate` or [`NO_ID`].
pub(super) struct Gates {
    allocate: AtomicUsize,
    /// It is [`NO_ID`] while a layout may mislead.
    free: AtomicUsize,
    /// The id of the running profile, or zero.
    profile: AtomicUsize,
}

impl Gates {
    pub(super) const fn new() -> Self {
        Gates {
            allocate: AtomicUsize::new(NO_ID),
            free: AtomicUsize::new(NO_ID),
            profile: AtomicUsize::new(0),
        }
    }

    #[inline(always)]
    pub(super) fn allocate(&self) -> usize {
        self.allocate.load(Relaxed)
    }

    #[inline(always)]
    pub(super) fn free(&self) -> usize {
        self.free.load(Relaxed)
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
        debug_assert!(self.profile() != Some(id) && (sized_id == id || sized_id == NO_ID));
        let gate = self.profile().unwrap_or(id);
        self.allocate.store(gate, Relaxed);
        self.free.store(if sized_id == NO_ID { NO_ID } else { gate }, Relaxed);
    }

    /// Unlike the others, it needs no lock.
    pub(super) fn distrust_layouts(&self) {
        self.free.store(NO_ID, Relaxed);
    }
}
