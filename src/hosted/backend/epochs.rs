//! Epochs: the spans of time between two passes of upkeep.

use crate::hosted::common::controller::{EPOCH_MS, HORIZON_MS};
use crate::os;
use crate::support::sync::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// When the epoch began, and a count that rises with each. Relaxed: they publish nothing.
pub(crate) struct Epochs {
    began: AtomicU32,
    count: AtomicU32,
}

impl Epochs {
    pub(super) fn starting_now() -> Self {
        Epochs { began: AtomicU32::new(os::now_ms()), count: AtomicU32::new(0) }
    }

    #[inline]
    pub(crate) fn current(&self) -> u32 {
        self.count.load(Relaxed)
    }

    /// Makes every thread flush its cache at its next clock check.
    pub(crate) fn advance(&self) {
        self.count.fetch_add(1, Relaxed);
    }

    /// A thread that read the clock just before another began the epoch gets a small negative age.
    #[inline]
    pub(crate) fn is_over(&self, now: u32) -> bool {
        (EPOCH_MS..HORIZON_MS.wrapping_neg()).contains(&now.wrapping_sub(self.began.load(Relaxed)))
    }

    pub(crate) fn begin(&self, now: u32) {
        self.began.store(now, Relaxed);
        self.advance();
    }
}
