//! Shrinking a block when there is no memory for a smaller one. It stays where it is.
//!
//! Its new layout may then name a size class that it is not in, so a free that went by the layout would put it in
//! the wrong stack. While any such *misfiled* block lives, frees miss the fast path, and go by the address.

use super::SnugAlloc;
use super::caller::{Caller, copy};
use super::class::Class;
use super::registry::NO_ID;
use crate::heap::canary::{self, Room};
use core::sync::atomic::Ordering::Relaxed;

impl SnugAlloc {
    /// Relaxed: whatever brings a thread a misfiled block brings it the store that was made for it, and that is
    /// undone only after the block is freed.
    pub(super) fn may_have_misfiled(&self) -> bool {
        self.sized_id.load(Relaxed) != self.id.load(Relaxed)
    }

    /// Notes whether a block was misfiled, and whether it is now.
    pub(super) fn count_misfiled(&self, caller: Caller, was: bool, is: bool) {
        if was != is {
            let mut register = caller.central.register.lock();
            register.misfiled = if is { register.misfiled + 1 } else { register.misfiled.saturating_sub(1) };
            let may_trust_layouts = register.misfiled == 0 && !caller.central.has_strays.load(Relaxed);
            self.sized_id.store(if may_trust_layouts { self.id.load(Relaxed) } else { NO_ID }, Relaxed);
        }
    }

    /// Ends a reallocation that found no memory. It fails unless the block shrinks.
    ///
    /// # Safety
    /// As for [`Caller::reallocate`], with any `size` but zero. `old` is the size of the block's layout, if it has
    /// one.
    pub(super) unsafe fn shrink_anyway(
        &self,
        caller: Caller,
        address: usize,
        old: Option<usize>,
        (size, align): (usize, usize),
    ) -> Option<usize> {
        let (before, old_size) = caller.identify(address, old);
        if size > old_size {
            return None;
        }
        let misleads =
            |size: usize| Class::cached(size, align).is_some_and(|class| Some(class) != before.class());
        let was_misfiled = old.is_some_and(misleads);
        // SAFETY: the caller's promise. Each block holds the bytes that are armed or copied.
        unsafe {
            let held = caller.central.store.truncate(address, before, size + canary::OVERHEAD);
            Room::over(address..address + held.capacity()).arm(size);
            // The pages that it just gave up may be all that was missing.
            let class = Class::cached(size, align).filter(|_| held.capacity() < before.capacity());
            if let Some(moved) = class.and_then(|class| caller.allocate_small(class)) {
                copy(address, moved, size);
                caller.free(address, None);
                self.count_misfiled(caller, was_misfiled, false);
                return Some(moved);
            }
        }
        self.count_misfiled(caller, was_misfiled, old.is_some() && misleads(size));
        Some(address)
    }
}
