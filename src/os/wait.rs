//! Waiting for something that wakes nobody, such as a spinlock: spin, then yield, then sleep.

use crate::support::backoff;

const SLEEP_FROM: u32 = 100;
/// The pauses that take some 25 ms in all.
pub(crate) const BRIEF: u32 = SLEEP_FROM + 9;

/// Calls `attempt` until it gives a value, with growing pauses in between.
#[inline]
pub(crate) fn until<T>(attempt: impl FnMut() -> Option<T>) -> T {
    backoff::retry(pause, attempt)
}

/// Sleeps for as long as a thread that has just been woken needs to take a lock. To yield would return at once where that
/// thread is on another processor.
pub(crate) fn let_others_in() {
    pause(SLEEP_FROM);
}

/// Spins for a few microseconds in all, then gives way, then sleeps so that a holder of lower priority runs. A thread
/// that wakes may interrupt another holder, so the sleeps come late and grow long: up to 13 ms.
#[cfg(not(all(test, loom)))]
pub(crate) fn pause(round: u32) {
    match round {
        ..8 => backoff::spin(round),
        8..SLEEP_FROM => super::system::give_way(),
        SLEEP_FROM.. => super::system::sleep(50 << (round - SLEEP_FROM).min(8)),
    }
}

#[cfg(all(test, loom))]
pub(crate) fn pause(_round: u32) {
    loom::thread::yield_now();
}
