//! Counting *misfiled* blocks: those of slabs and mappings that shrank with no memory to move to, so that their
//! layouts name a size class that they do not suit.
//!
//! A free that went by the layout would put such a block in the wrong stack. While any lives, frees miss the fast
//! path, and go by the address.

use super::slow_call::SlowCall;
use crate::hosted::SnugAlloc;
use crate::hosted::instance::registry::NO_ID;
use core::sync::atomic::Ordering::Relaxed;

impl SnugAlloc {
    /// Relaxed: whatever brings a thread a misfiled block brings it the store that was made for it, and that is
    /// undone only after the block is freed.
    pub(in crate::hosted) fn may_have_misfiled(&self) -> bool {
        self.sized_id.load(Relaxed) != self.id.load(Relaxed)
    }

    /// Notes whether a block was misfiled, and whether it is now.
    pub(super) fn count_misfiled(&self, call: SlowCall, was: bool, is: bool) {
        if was != is {
            let caches = &mut call.instance.caches.lock().list;
            caches.misfiled = if is { caches.misfiled + 1 } else { caches.misfiled.saturating_sub(1) };
            let may_trust_layouts = caches.misfiled == 0 && !call.instance.has_strays.load(Relaxed);
            self.sized_id.store(if may_trust_layouts { self.id.load(Relaxed) } else { NO_ID }, Relaxed);
            #[cfg(has_sampler)]
            self.gates.follow(self.id.load(Relaxed), self.sized_id.load(Relaxed));
        }
    }
}
