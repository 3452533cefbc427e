//! The time.

use super::system;

/// The milliseconds of a clock that a test or a benchmark has stopped.
#[inline(always)]
fn stopped() -> Option<u32> {
    cfg_select! {
        test => super::test_seam::clock(),
        counted => crate::support::sync::counted::MACHINE.get().map(|machine| (machine.now_ms)()),
        _ => None,
    }
}

/// Milliseconds from some fixed moment, wrapping around, to within a scheduler's tick.
#[inline]
pub(crate) fn now_ms() -> u32 {
    stopped().unwrap_or_else(system::now_ms)
}

/// Microseconds from some fixed moment, wrapping around. It takes several times as long to read.
pub(crate) fn now_micros() -> u32 {
    stopped().map_or_else(system::now_micros, |millis| millis.wrapping_mul(1000))
}
