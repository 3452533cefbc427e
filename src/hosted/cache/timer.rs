//! When a thread looks at the clock. There is no background thread unless one is asked for, so each thread counts its
//! calls.

use core::cell::Cell;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The most frees between two looks.
pub(crate) const FUEL: u32 = 32;
/// A thread whose looks lie this far apart has paused.
const PAUSE_MS: u32 = 20;
/// Since its last pause, a thread makes this many frees for each that it may then make without a look. So one that
/// has done little notices at once when it has paused again.
const RAMP: u32 = 32;
/// Medium misses cost a thread much at this many a millisecond: some 4% of its time.
const COSTLY: u32 = 400;
/// They are counted over at least this time, which the coarsest clock can tell.
const WINDOW_MS: u32 = 10;

/// All zeros is valid, and must be [`reset`](Self::reset).
#[repr(C)]
pub(crate) struct Timer {
    fuel: Cell<u32>,
    /// The fuel that was given at the last look, and since the last pause.
    given: Cell<u32>,
    burnt: Cell<u32>,
    read_at: Cell<u32>,
    /// When the count of medium misses began, and that count.
    window: Cell<u32>,
    misses: Cell<u32>,
    /// How many there were in a millisecond of the window before.
    pace: Cell<u32>,
    /// Relaxed: other threads read it as a sign of life.
    looks: AtomicU32,
}

impl Timer {
    pub(super) fn reset(&self, now: u32) {
        self.fuel.set(1);
        self.burnt.set(0);
        self.read_at.set(now);
        self.window.set(now);
        self.misses.set(0);
        self.pace.set(0);
    }

    /// Counts a free on the fast path, and tells whether there is fuel left. If not, [`burn`](Self::burn) must follow.
    #[inline(always)]
    pub(super) fn count_free(&self) -> bool {
        self.fuel.set(self.fuel.get().wrapping_sub(1));
        self.fuel.get() != 0
    }

    /// Counts a call that is worth `frees` frees, and tells whether it is time to [`look`](Self::look).
    #[inline(always)]
    pub(crate) fn burn(&self, frees: u32) -> bool {
        let left = self.fuel.get().min(FUEL).saturating_sub(frees);
        self.fuel.set(left.max(1));
        left == 0
    }

    /// Whether [`count_free`](Self::count_free) may be called.
    #[inline(always)]
    pub(crate) fn has_fuel(&self) -> bool {
        self.fuel.get() != 0
    }

    /// Has the next call look.
    #[inline]
    pub(crate) fn run_dry(&self) {
        self.given.set(1);
        self.fuel.set(1);
    }

    /// Gives up to `most` fuel, and tells the milliseconds between the last calls, on average.
    #[inline]
    pub(crate) fn look(&self, now: u32, most: u32) -> u32 {
        let elapsed = now.wrapping_sub(self.read_at.replace(now));
        let burnt = if elapsed >= PAUSE_MS { 0 } else { self.burnt.get() };
        let fuel = (burnt / RAMP).clamp(1, most);
        self.fuel.set(fuel);
        let calls = self.given.replace(fuel).max(1);
        self.burnt.set(burnt.saturating_add(fuel));
        if elapsed >= PAUSE_MS {
            // Most of that was no time of the thread's own.
            self.window.set(self.window.get().wrapping_add(elapsed - WINDOW_MS / 4));
        }
        if now.wrapping_sub(self.window.get()) >= WINDOW_MS {
            self.pace.set(self.misses.replace(0) / now.wrapping_sub(self.window.replace(now)));
        }
        self.looks.store(self.looks().wrapping_add(1), Relaxed);
        if elapsed < PAUSE_MS { 0 } else { elapsed / calls }
    }

    /// A [`look`](Self::look), if it is no more than a refill: the clock stands where it stood, and the fuel is at `most`.
    #[inline(always)]
    pub(crate) fn glance(&self, now: u32, most: u32) -> bool {
        let is_refill = now == self.read_at.get() && self.given.get() == most;
        if is_refill {
            self.fuel.set(most);
            self.looks.store(self.looks().wrapping_add(1), Relaxed);
        }
        is_refill
    }

    #[inline(always)]
    pub(super) fn count_miss(&self) {
        self.misses.set(self.misses.get().wrapping_add(1));
    }

    /// Whether medium misses take so much of the thread's time that more memory should be spent to avoid them.
    #[inline(always)]
    pub(super) fn are_misses_costly(&self) -> bool {
        self.pace.get() >= COSTLY || self.misses.get() >= COSTLY * WINDOW_MS
    }

    /// Whether they would, if the capacities were halved a few times.
    pub(super) fn are_misses_frequent(&self) -> bool {
        self.pace.get() >= COSTLY / 16
    }

    pub(super) fn looks(&self) -> u32 {
        self.looks.load(Relaxed)
    }
}
