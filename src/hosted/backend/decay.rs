//! When idle memory goes back to the system.
//!
//! - By age: after one or two [`Epochs`]. There is no background thread, so each thread's [`Timer`] counts its calls
//!   and tells it when to read the clock.
//! - At once, if it is in [`excess`] of what the program has ever needed.
//!
//! All of it also goes at a `trim()`, and before any request fails.

use crate::hosted::common::budget::{Budget, Purge};
use crate::os;
use core::cell::Cell;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

const EPOCH_MS: u32 = 400;
/// Used and idle memory together may pass the peak of used memory by this much, or by an eighth.
const HEADROOM: usize = 4 << 20;
/// Frees between a thread's looks at whether memory is waiting to go back.
const FUEL: u32 = 32;
/// With less idle memory than this, only every eighth look reads the clock.
const MUCH_IDLE: usize = 1 << 20;
/// A thread whose readings of the clock lie this far apart is in light use, and looks more often.
const LIGHT_MS: u32 = 20;

/// The idle bytes to give back now, so that memory of the wrong shape does not raise the peak.
#[inline]
pub(super) fn excess(budget: &Budget) -> Option<usize> {
    let ceiling = budget.peak().saturating_add(HEADROOM.max(budget.peak() / 8)).min(budget.limit());
    let returnable = budget.idle().saturating_sub(budget.refused());
    let excess = budget.used().saturating_add(returnable).saturating_sub(ceiling);
    // A little more than needed, so that the next request finds room.
    (excess > 0).then(|| excess + (budget.limit() / 32).min(1 << 20))
}

/// When the epoch began, and a count that rises with each. Relaxed: they publish nothing.
pub(crate) struct Epochs {
    began: AtomicU32,
    count: AtomicU32,
}

impl Epochs {
    pub(super) fn starting_now() -> Self {
        Epochs { began: AtomicU32::new(os::now_ms()), count: AtomicU32::new(0) }
    }

    pub(crate) fn current(&self) -> u32 {
        self.count.load(Relaxed)
    }

    /// Has every thread empty its cache when it next looks.
    pub(crate) fn advance(&self) {
        self.count.fetch_add(1, Relaxed);
    }

    /// If the epoch is over, one caller starts the next, and is told what to purge.
    pub(crate) fn end_if_due(&self, now: u32) -> Option<Purge> {
        let began = self.began.load(Relaxed);
        // A thread that read the clock just before another began the epoch gets a small negative age.
        let age = Some(now.wrapping_sub(began)).filter(|age| (EPOCH_MS..u32::MAX - 60_000).contains(age))?;
        self.began.compare_exchange(began, now, Relaxed, Relaxed).ok()?;
        self.advance();
        // After a whole epoch with no call, everything idle is old.
        Some(if age >= 2 * EPOCH_MS { Purge::All } else { Purge::Stale })
    }
}

/// One thread's count of its calls. All zeros is valid, and must be [`reset`](Self::reset).
#[repr(C)]
pub(crate) struct Timer {
    fuel: Cell<u32>,
    looks: Cell<u32>,
    read_at: Cell<u32>,
}

impl Timer {
    pub(crate) fn reset(&self) {
        self.fuel.set(1);
    }

    /// Counts a free on the fast path, and tells whether there is fuel left. If not, [`burn`](Self::burn) must follow.
    #[inline(always)]
    pub(crate) fn count_free(&self) -> bool {
        self.fuel.set(self.fuel.get() - 1);
        self.fuel.get() != 0
    }

    /// Counts a call that is worth `frees` frees, and tells whether to [`read_clock`](Self::read_clock).
    #[inline]
    pub(crate) fn burn(&self, frees: u32, budget: &Budget) -> bool {
        self.fuel.set(self.fuel.get().saturating_sub(frees));
        if self.fuel.get() > 0 {
            return false;
        }
        self.fuel.set(FUEL);
        self.looks.set(self.looks.get().wrapping_add(1));
        self.looks.get().is_multiple_of(8) || budget.idle() >= MUCH_IDLE
    }

    pub(crate) fn read_clock(&self) -> u32 {
        let now = os::now_ms();
        let is_in_light_use = now.wrapping_sub(self.read_at.replace(now)) >= LIGHT_MS;
        if is_in_light_use {
            self.fuel.set(2);
        }
        now
    }
}
