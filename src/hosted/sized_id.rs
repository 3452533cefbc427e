//! The id that a free compares when it goes by the block's layout, and not by its address.
//!
//! While every layout tells the truth it leads to the thread's cache. While a block is mismatched it is [`NO_ID`]. Once a
//! emergency block has been given out it leads nowhere for good, because no cache may ever take that.

use super::instance::registry::{NEVER_ID, NO_ID};
use crate::support::sync::SyncWord;
use core::sync::atomic::Ordering::Relaxed;

/// Relaxed: whatever brings a thread a mismatched or an emergency block brings it the store that was made for that block.
///
/// Invariants: it never changes from [`NEVER_ID`].
pub(super) struct SizedId(SyncWord);

impl SizedId {
    pub(super) const fn new() -> Self {
        SizedId(SyncWord::new(NO_ID))
    }

    #[inline(always)]
    pub(super) fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// The callers take turns under a lock, so only [`distrust_for_good`](Self::distrust_for_good) can come between.
    pub(super) fn set(&self, id: usize) {
        let old = self.get();
        if old != NEVER_ID {
            _ = self.0.compare_exchange(old, id, Relaxed, Relaxed);
        }
    }

    /// It needs no lock, and so a signal handler may call it.
    pub(super) fn distrust_for_good(&self) {
        self.0.swap(NEVER_ID, Relaxed);
    }
}
