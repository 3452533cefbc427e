//! When a shard's free memory serves other shards' threads.
//!
//! A thread that borrows takes the lender's lock, and again to free each block. If the lender is at work too, it soon
//! has to borrow in turn, and their blocks stay mixed for good. So a shard lends only while its threads are idle. But a
//! block of no class takes far longer to fill than any lock does, so for that it also lends when it has [`PLENTY`].

use super::heap::Arena;
use crate::hosted::common::idleness::Idleness;
use crate::support::sync::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

/// The spare bytes, beyond its reserve, that a busy arena keeps for itself: its largest block.
const PLENTY: usize = 4 << 20;

/// What other threads read to decide whether to take a shard's lock. All zeros is a shard with nothing to lend.
pub(crate) struct Lending {
    pub(crate) idleness: Idleness,
    /// Whether the arena may have more to spare than its reserve, and whether plenty more. Relaxed: they are hints. Each is
    /// written only when it changes.
    has_spare: AtomicBool,
    has_plenty: AtomicBool,
}

#[inline(always)]
fn set(flag: &AtomicBool, value: bool) {
    if flag.load(Relaxed) != value {
        flag.store(value, Relaxed);
    }
}

impl Lending {
    /// Notes that memory has been freed in the shard's `arena`.
    #[inline(always)]
    pub(super) fn note_free(&self, arena: &Arena) {
        let Some(surplus) = arena.spare().checked_sub(arena.reserve()) else { return };
        set(&self.has_spare, true);
        if surplus > PLENTY {
            set(&self.has_plenty, true);
        }
    }

    /// Whether the arena may be worth a look: for a block of no class if that `is_large`.
    pub(super) fn may_lend(&self, now_micros: u32, is_large: bool) -> bool {
        (is_large && self.has_plenty.load(Relaxed))
            || (self.has_spare.load(Relaxed) && self.idleness.is_idle(now_micros))
    }

    /// Corrects the flags by what a look at the `arena` has found.
    pub(super) fn note_look(&self, arena: &Arena) {
        set(&self.has_spare, arena.spare() > arena.reserve());
        set(&self.has_plenty, arena.spare() > arena.reserve() + PLENTY);
    }
}
