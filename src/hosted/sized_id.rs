//! The id that a free compares when it goes by the block's layout, and not by its address.
//!
//! While every block suits its layout's class, it leads to the thread's cache. While one is mismatched it is [`NO_ID`].
//! Once an emergency block has been given out it is [`NEVER_ID`] for good, because no cache may take such a block.

use super::instance::registry::{NEVER_ID, NO_ID};
use crate::support::sync::SyncWord;
use core::sync::atomic::Ordering::Relaxed;

/// Relaxed: whatever hands a thread a mismatched or an emergency block also makes the store for that block visible.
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
