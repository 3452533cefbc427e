//! Waiting for another thread, as every lock does: spin, then yield, then sleep.

use crate::support::backoff;

/// Calls `attempt` until it gives a value, with growing pauses in between.
#[inline]
pub(crate) fn until<T>(attempt: impl FnMut() -> Option<T>) -> T {
    backoff::retry(pause, attempt)
}

/// Spins for a few microseconds in all, then gives way, then sleeps so that a holder of lower priority runs.
#[cfg(not(all(test, loom)))]
pub(crate) fn pause(round: u32) {
    match round {
        ..8 => backoff::spin(round),
        8..24 => super::system::give_way(),
        24.. => super::system::sleep(50 << (round - 24).min(4)),
    }
}

#[cfg(all(test, loom))]
pub(crate) fn pause(_round: u32) {
    loom::thread::yield_now();
}
