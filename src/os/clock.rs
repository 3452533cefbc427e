//! The time.

use super::system;

/// Milliseconds from some fixed moment, wrapping around, to within a scheduler's tick.
#[inline]
pub(crate) fn now_ms() -> u32 {
    #[cfg(test)]
    if let Some(now) = super::test_seam::clock() {
        return now;
    }
    #[cfg(counted)]
    if let Some(machine) = crate::support::sync::counted::MACHINE.get() {
        return (machine.now_ms)();
    }
    system::now_ms()
}
