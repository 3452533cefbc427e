//! When a thread checks the clock. There is no background thread unless one is asked for, so each thread counts down
//! its allocations and its slow calls. A free that hits the cache is not counted: no program can go on only freeing.
//!
//! The countdown starts from an interval, which doubles for as long as the thread allocates without a pause. It falls
//! after a pause, and as the thread frees memory, since that is when a program is likely to go quiet. It also ends at each
//! allocation that is to be guarded.

use crate::hosted::common::controller::EPOCH_MS;
use crate::hosted::common::effort::SHARE;
use crate::hosted::common::idleness::Idleness;
use crate::support::sync::AtomicUsize;
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

/// The longest interval, in calls. The clock check then costs under a fifth of a nanosecond a call.
const MAX_INTERVAL: i32 = 256;
/// A thread whose checks lie this far apart has paused. It is longer than a tick of Linux's coarse clock.
pub(crate) const PAUSE_MS: u32 = EPOCH_MS / 32;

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
    /// What the count of all ticks will be when the countdown reaches zero. It wraps.
    deadline: Cell<i32>,
    slow_calls: Cell<u32>,
    /// How many allocations it is to the next that is guarded, or zero; and the count of allocations that this is from.
    to_sample: Cell<u32>,
    sampled_from: Cell<u32>,
    /// Relaxed: other threads read it only to guess whether the owner's work is over.
    freed_in_a_row: AtomicUsize,
    pub(crate) idleness: Idleness,
}

impl Timer {
    pub(super) fn reset(&self, now: u32) {
        self.checked_at.set(now);
        self.hurry();
    }

    #[inline(always)]
    fn set_countdown(&self, calls: i32) {
        self.deadline
            .set(self.deadline.get().wrapping_add(calls.wrapping_sub(self.countdown.replace(calls))));
    }

    /// How many allocations there have been. It wraps.
    pub(super) fn allocations(&self) -> u32 {
        self.deadline.get().wrapping_sub(self.countdown.get()).cast_unsigned().wrapping_sub(self.slow_calls())
    }

    /// The bytes that have gone to the backend since any last came from it.
    pub(crate) fn freed_in_a_row(&self) -> usize {
        self.freed_in_a_row.load(Relaxed)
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
        self.slow_calls.set(self.slow_calls().wrapping_add(1));
        self.idleness.note_call();
        self.tick()
    }

    /// Shortens the interval for `bytes` that have gone to the backend. A whole [`SHARE`] brings any interval to zero.
    #[inline(always)]
    pub(crate) fn count_freed(&self, bytes: usize) {
        self.freed_in_a_row.store(self.freed_in_a_row().saturating_add(bytes), Relaxed);
        self.interval.set((self.interval.get() - calls_for(bytes)).max(0));
        self.set_countdown(self.countdown.get().min(self.interval.get()));
    }

    /// Lengthens the interval for `bytes` that have come from the backend, which cancels out as many freed ones.
    #[inline(always)]
    pub(crate) fn count_taken(&self, bytes: usize) {
        self.freed_in_a_row.store(0, Relaxed);
        self.interval.set((self.interval.get() + calls_for(bytes)).min(MAX_INTERVAL));
    }

    /// Has the next call check the clock, and those after it soon.
    pub(crate) fn hurry(&self) {
        self.interval.set(0);
        self.set_countdown(0);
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
        self.set_countdown(self.interval.get());
        self.stop_at_sample();
        elapsed
    }

    #[inline(always)]
    pub(crate) fn is_sampling(&self) -> bool {
        cfg!(has_guard) && self.to_sample.get() != 0
    }

    /// Has the countdown end no later than at the allocation that is to be guarded.
    #[inline(always)]
    fn stop_at_sample(&self) {
        if self.is_sampling() {
            let left =
                self.to_sample.get().saturating_sub(self.allocations().wrapping_sub(self.sampled_from.get()));
            self.set_countdown(self.countdown.get().min(left.saturating_sub(1).cast_signed()));
        }
    }

    /// Whether an allocation that has left the fast path is to be guarded. `distance` draws how many it is to the next.
    #[cfg(has_guard)]
    pub(crate) fn is_sample_due(&self, distance: &dyn Fn() -> u32) -> bool {
        // This one may have come with no tick.
        let passed = self.allocations().wrapping_sub(self.sampled_from.replace(self.allocations())).max(1);
        let left = if self.is_sampling() {
            self.to_sample.get().saturating_sub(passed)
        } else {
            distance().saturating_sub(1)
        };
        self.to_sample.set(if left == 0 { distance() } else { left });
        self.stop_at_sample();
        left == 0 && self.is_sampling()
    }

    pub(crate) fn slow_calls(&self) -> u32 {
        self.slow_calls.get()
    }
}
