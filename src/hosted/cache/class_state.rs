//! What a cache keeps for each class, beside its stack.

use core::cell::Cell;

/// One class's place and history. All zeros is a stack on the shared floor, with no room.
///
/// Invariants: the capacity is no more than the room. Those that span the classes are the [`Cache`](super::Cache)'s.
pub(super) struct ClassState {
    /// The number of its floor's slot, and of the slots above that. They change only under the cache's lock, and are
    /// all that another thread reads.
    pub(super) floor: Cell<u16>,
    pub(super) room: Cell<u16>,
    /// The most blocks that the stack may hold now.
    pub(super) capacity: Cell<u16>,
    /// The overflows since the last refill.
    pub(super) overflows: Cell<u8>,
    /// For how many more misses the class's sizes are taken to vary.
    pub(super) varied: Cell<u8>,
    /// Whether the last refill brought no more than half of the blocks that were asked for.
    pub(super) was_short: Cell<bool>,
    /// The size of the last request that missed.
    pub(super) last_size: Cell<u32>,
    /// What misses have earned towards a higher capacity, in bytes.
    pub(super) credit: Cell<u32>,
}

impl ClassState {
    #[inline(always)]
    pub(super) fn capacity(&self) -> usize {
        debug_assert!(self.capacity.get() <= self.room.get());
        self.capacity.get().into()
    }
}
