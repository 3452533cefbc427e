//! What a cache keeps for each class, beside its stack.

use crate::support::sync::AtomicU16;
use core::cell::Cell;

/// How a stack missed.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub(super) enum Miss {
    Empty = 0,
    Full,
}

/// Where one class's stack lies, and its recent misses. All zeros is a stack on the shared floor, with no room.
///
/// Invariants: the capacity is at most the room. [`Cache`](super::Cache) states those that involve several classes.
pub(super) struct ClassState {
    /// The index of the stack's floor (the empty slot under its blocks), and the number of slots above that. They
    /// change only under the cache's lock, and are all that another thread reads. Relaxed: with no lock, the floor serves
    /// only for an estimate.
    pub(super) floor: AtomicU16,
    pub(super) room: Cell<u16>,
    /// The most blocks that the stack may hold.
    pub(super) capacity: Cell<u16>,
    /// The blocks that went to the backend for lack of capacity in this epoch, and have not been missed since.
    pub(super) spilled: Cell<u16>,
    /// Whether the last refill brought no more than half of the blocks that were asked for.
    pub(super) was_short: Cell<bool>,
    /// Whether a cached block has been too small for a request in this epoch.
    pub(super) has_varied: Cell<bool>,
    /// Whether a block of the class has been grown by reallocation in this epoch.
    pub(super) has_grown: Cell<bool>,
    /// The low bits of the size of the last request that missed. They differ between any two sizes of a class.
    pub(super) last_size: Cell<u16>,
}

impl ClassState {
    #[inline(always)]
    pub(super) fn count_spilled(&self, blocks: usize) {
        self.spilled.set(self.spilled.get().saturating_add(blocks as u16));
    }

    #[inline(always)]
    pub(super) fn capacity(&self) -> usize {
        debug_assert!(self.capacity.get() <= self.room.get());
        self.capacity.get().into()
    }
}
