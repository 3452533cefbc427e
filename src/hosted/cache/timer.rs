//! When a thread checks the clock. There is no background thread unless one is asked for, so each thread counts down
//! its allocations and its slow calls. A free that hits the cache is not counted: no program can go on only freeing.
//!
//! The countdown starts from an interval, which doubles for as long as the thread allocates without a pause. It falls
//! after a pause, and as the thread frees memory, since that is when a program is likely to go quiet.

use crate::hosted::common::controller::PAUSE_MS;
use crate::hosted::common::effort::SHARE;
use crate::support::sync::AtomicU32;
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

/// The longest interval, in calls. The clock check then costs under a fifth of a nanosecond a call.
const MAX_INTERVAL: i32 = 256;

#[inline(always)]
fn calls_for(bytes: usize) -> i32 {
    bytes.min(SHARE).div_ceil(SHARE / MAX_INTERVAL as usize) as i32
}

/// All zeros is valid, and has run out.
#[repr(C)]
pub(crate) struct Timer {
    /// Below zero, the clock is to be checked.
    countdown: Cell<i32>,
    interval: Cell<i32>,
    checked_at: Cell<u32>,
    /// Relaxed: other threads read it only to tell whether the owner is running.
    slow_calls: AtomicU32,
}

impl Timer {
    pub(super) fn reset(&self, now: u32) {
        self.checked_at.set(now);
        self.hurry();
    }

    /// Counts a call, and tells whether it may go on without checking the clock.
    #[inline(always)]
    pub(super) fn tick(&self) -> bool {
        self.countdown.set(self.countdown.get().wrapping_sub(1));
        self.countdown.get() >= 0
    }

    /// As [`tick`](Self::tick), for a slow call.
    #[inline(always)]
    pub(crate) fn tick_slowly(&self) -> bool {
        self.slow_calls.store(self.slow_calls().wrapping_add(1), Relaxed);
        self.tick()
    }

    /// Shortens the interval for `bytes` that have gone to the backend. A whole [`SHARE`] brings any interval to zero.
    #[inline(always)]
    pub(crate) fn count_freed(&self, bytes: usize) {
        self.interval.set((self.interval.get() - calls_for(bytes)).max(0));
        self.countdown.set(self.countdown.get().min(self.interval.get()));
    }

    /// Lengthens the interval for `bytes` that have come from the backend, which cancels out as many freed ones.
    #[inline(always)]
    pub(crate) fn count_taken(&self, bytes: usize) {
        self.interval.set((self.interval.get() + calls_for(bytes)).min(MAX_INTERVAL));
    }

    /// Has the next call check the clock, and those after it soon.
    pub(crate) fn hurry(&self) {
        self.interval.set(0);
        self.countdown.set(0);
    }

    /// Starts the next countdown, and tells how many milliseconds the last one took.
    #[inline]
    pub(crate) fn restart(&self, now: u32, is_allocating: bool) -> u32 {
        let elapsed = now.wrapping_sub(self.checked_at.replace(now));
        if elapsed >= PAUSE_MS {
            self.interval.set(0);
        } else if is_allocating {
            self.interval.set((2 * self.interval.get() + 1).min(MAX_INTERVAL));
        }
        self.countdown.set(self.interval.get());
        elapsed
    }

    pub(super) fn slow_calls(&self) -> u32 {
        self.slow_calls.load(Relaxed)
    }
}
