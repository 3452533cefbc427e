//! Whether a thread, or the threads of a shard, have stopped making calls.
//!
//! Whoever wants their memory leaves a mark with the time, and their next slow call wipes it. So they pay one load, and
//! read no precise clock.

use crate::support::sync::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// A mark that lasts this long means that they are idle. A thread that mostly allocates makes a slow call every few
/// microseconds, and a heap grows by a few hundred KiB in this time.
pub(crate) const IDLE_MICROS: u32 = 100;

/// The time of the mark in microseconds, with its lowest bit set; or zero. Relaxed: it is a hint.
pub(crate) struct Idleness(AtomicU32);

impl Idleness {
    #[inline(always)]
    pub(crate) fn note_call(&self) {
        if self.0.load(Relaxed) != 0 {
            self.0.store(0, Relaxed);
        }
    }

    /// Whether a mark has lasted until `now_micros`. It leaves one if there is none.
    pub(crate) fn is_idle(&self, now_micros: u32) -> bool {
        match self.0.load(Relaxed) {
            0 => {
                self.0.store(now_micros | 1, Relaxed);
                false
            }
            // Another thread may have read the clock a little later.
            mark => now_micros.wrapping_sub(mark).cast_signed().unsigned_abs() >= IDLE_MICROS,
        }
    }
}
