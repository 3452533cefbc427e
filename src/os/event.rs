//! A flag that a call of the allocator raises, and that a thread of the program waits for.

use super::system;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use core::time::Duration;
use std::time::Instant;

/// The system's sleeps are each under a second.
const LONGEST_SLEEP: Duration = Duration::from_millis(900);

/// Relaxed: it publishes nothing.
pub(crate) struct Event(AtomicU32);

impl Event {
    pub(crate) const fn new() -> Self {
        Event(AtomicU32::new(0))
    }

    pub(crate) fn raise(&self) {
        self.0.store(1, Relaxed);
        system::wake_one(&self.0);
    }

    /// Lowers the flag as soon as it is raised, and tells whether that was within the `timeout`.
    pub(crate) fn take(&self, timeout: Duration) -> bool {
        let start = Instant::now();
        while self.0.swap(0, Relaxed) == 0 {
            let Some(left) = timeout.checked_sub(start.elapsed()).filter(|left| !left.is_zero()) else {
                return false;
            };
            system::sleep_while(&self.0, 0, left.min(LONGEST_SLEEP).subsec_micros().max(1));
        }
        true
    }
}
