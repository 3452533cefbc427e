//! Counting *mismatched* blocks: those of slabs and mappings that shrank with no memory to move to, so that their
//! layouts name a size class that they do not suit.
//!
//! A free that went by the layout would put such a block in the wrong stack. While any lives, frees miss the fast
//! path, and go by the address.

use super::slow_call::SlowCall;
use crate::hosted::SnugAlloc;
use crate::hosted::instance::registry::NO_ID;
use core::sync::atomic::Ordering::Relaxed;

impl SnugAlloc {
    /// Whether any block may be mismatched. It is true for whoever has such a block, until that is freed.
    pub(in crate::hosted) fn may_have_mismatch(&self) -> bool {
        self.sized_id.get() != self.id.load(Relaxed)
    }

    /// Notes whether a block was mismatched, and whether it is now.
    pub(super) fn count_mismatch(&self, call: SlowCall, was: bool, is: bool) {
        if was != is {
            let caches = &mut call.instance.caches.lock();
            caches.mismatched = if is { caches.mismatched + 1 } else { caches.mismatched.saturating_sub(1) };
            self.sized_id.set(if caches.mismatched == 0 { self.id.load(Relaxed) } else { NO_ID });
            self.gates.follow(self.id.load(Relaxed), self.sized_id.get());
        }
    }
}
