//! Taking the blocks of another thread's cache, which may be in use at that very moment. `Stack` says why that is
//! sound. A thief holds the lock of the list of caches, so there is one at a time, and the cache stays mapped.

use super::Cache;
use super::stack::{self, block_in};
use crate::hosted::backend::router::Backend;
use crate::hosted::common::grant::Slot;
use crate::hosted::common::size_class::Class;
use crate::os::{Guard, Hold, Taker, fence, wait};
use core::sync::atomic::Ordering::Relaxed;

const BATCH: usize = 64;

impl Cache {
    /// A cache that stays locked is passed over. Its owner may be in a signal handler that waits for us.
    pub(super) fn lock_as_guest(&self, is_patient: bool) -> Option<Guard<'_, ()>> {
        let may_open =
            is_patient && self.thread.load(Relaxed) != 0 && !self.lock.is_taken_by(Taker::ThisThread);
        let retry = |round: u32| {
            wait::pause(round);
            self.lock.try_lock()
        };
        self.lock.try_lock().or_else(|| (0..wait::BRIEF).take_while(|_| may_open).find_map(retry))
    }

    /// Whether the owner has not looked at the clock since this was last asked.
    pub(crate) fn has_been_still(&self) -> bool {
        self.seen.swap(self.timer.looks(), Relaxed) == self.timer.looks()
    }

    /// Whether the owner has not looked at the clock in this epoch, nor in the last.
    pub(crate) fn is_asleep(&self, backend: &Backend) -> bool {
        backend.epochs.current().wrapping_sub(self.epoch.load(Relaxed)) > 1
    }

    /// Gives the cache's blocks to `backend`, if they come to more than `least` bytes, and tells how many they were.
    ///
    /// # Safety
    /// `backend` is the cache's allocator's, and the lock of its list of caches is held.
    pub(crate) unsafe fn flush_remotely(&self, backend: &Backend, least: usize, is_patient: bool) -> usize {
        let Some(guard) = self.lock_as_guest(is_patient) else { return 0 };
        // What an earlier thief has emptied is at the bottom, but for a slot that was filled again as it came.
        let is_seen = |slot: &&Slot| is_patient || block_in(slot).is_some();
        let bytes = |class: Class| {
            self.filled(class).iter().rev().take_while(is_seen).filter_map(block_in).count() * class.size()
        };
        let found: usize = Class::all().map(bytes).sum();
        if found <= least || !fence::has_heavy() {
            return 0;
        }
        self.was_flushed.store(true, Relaxed);
        for class in Class::all() {
            // The owner's next free then takes the slow path, which sees if it is a second one.
            self.stack(class).capacity.store(0, Relaxed);
            stack::mark(self.filled(class));
        }
        if !fence::heavy() {
            return 0;
        }
        let (batch, mut total) = ([const { Slot::new(0) }; BATCH], 0);
        for class in Class::all() {
            for slots in self.filled(class).chunks(BATCH) {
                let mut count = 0;
                stack::claim(slots, |block| {
                    batch[count % BATCH].store(block, Relaxed);
                    count += 1;
                });
                if count > 0 {
                    // SAFETY: the blocks are the thief's now. Cached ones suit their class, and are unused.
                    unsafe { backend.give_many(class, &batch[..count.min(BATCH)]) };
                }
                total += count;
            }
        }
        drop(guard);
        backend.after_giving(0);
        total
    }
}
