//! When a shard's free memory serves other shards' threads.
//!
//! A thread that borrows takes the lender's lock, and again to free each block. If the lender is at work too, it soon
//! has to borrow in turn, and their blocks stay mixed for good. So a shard lends only while its threads do not seem to
//! need the memory: they have paused, or have freed most of it and not allocated since.

use super::heap::Arena;
use crate::hosted::common::controller::PAUSE_MS;
use crate::support::sync::{AtomicBool, AtomicU32};
use core::sync::atomic::Ordering::Relaxed;

/// What other threads read to decide whether to take a shard's lock. Relaxed: they are hints. Each is written only when it
/// changes. All zeros is a shard with nothing to lend.
pub(crate) struct Lending {
    /// When one of its threads last checked the clock.
    busy_at: AtomicU32,
    /// Whether the arena may have more to spare than its reserve.
    has_spare: AtomicBool,
    /// Whether most of its memory was freed, and none of its threads has allocated since.
    is_done: AtomicBool,
}

#[inline(always)]
fn set(flag: &AtomicBool, value: bool) {
    if flag.load(Relaxed) != value {
        flag.store(value, Relaxed);
    }
}

impl Lending {
    /// Notes that one of the shard's threads has checked the clock.
    #[inline]
    pub(crate) fn note_call(&self, now: u32, is_allocating: bool) {
        if self.busy_at.load(Relaxed) != now {
            self.busy_at.store(now, Relaxed);
        }
        if is_allocating {
            set(&self.is_done, false);
        }
    }

    /// Notes that memory has been freed in the shard's `arena`.
    #[inline(always)]
    pub(super) fn note_free(&self, arena: &Arena) {
        if arena.spare() > arena.reserve() {
            set(&self.has_spare, true);
            if arena.spare() > arena.held() / 4 * 3 {
                set(&self.is_done, true);
            }
        }
    }

    /// Notes that the arena was found to have nothing to spare.
    pub(super) fn note_tight(&self) {
        set(&self.has_spare, false);
    }

    pub(super) fn has_spare(&self) -> bool {
        self.has_spare.load(Relaxed)
    }

    /// Whether the shard's threads can do without its free memory.
    pub(super) fn is_willing(&self, now: u32) -> bool {
        self.is_done.load(Relaxed)
            || now.wrapping_sub(self.busy_at.load(Relaxed)).cast_signed().unsigned_abs() >= PAUSE_MS
    }
}
