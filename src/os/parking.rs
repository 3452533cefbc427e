//! Sleeping until a lock is opened, with no cost to a holder that nobody waits for.
//!
//! A waiter raises a flag and then tries the lock. The holder opens the lock and then reads the flag. With no fence on
//! the holder's side, each may miss the other's store if both come within the same few nanoseconds. So a waiter's first
//! sleep is short. After that its flag is plain to see, and it sleeps until it is woken.

use super::system;
use crate::support::backoff;
use crate::support::sync::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The rounds of spinning before a sleep. They take a few microseconds, as long as the system call to sleep does.
const SPINS: u32 = 8;
const FIRST_SLEEP_MICROS: u32 = 1000;
/// Even the later sleeps end, because the one waiter that was woken may be kept in a signal handler.
const LATER_SLEEP_MICROS: u32 = 900_000;

const RAISED: u32 = 1;

/// The flag of one lock. Zero means that nobody sleeps. It publishes nothing: the lock's own word does.
pub(super) struct Sleepers(AtomicU32);

impl Sleepers {
    pub(super) const fn new() -> Self {
        Sleepers(AtomicU32::new(0))
    }

    /// Calls `attempt`, which tries the lock, until it gives a value.
    pub(super) fn wait_for<T>(&self, attempt: impl Fn() -> Option<T>) -> T {
        if cfg!(all(test, loom)) {
            return super::wait::until(attempt);
        }
        if let Some(value) = (0..SPINS).find_map(|round| (backoff::spin(round), attempt()).1) {
            return value;
        }
        let mut has_slept = false;
        loop {
            // SeqCst: the flag is stored before the lock is read. It stays raised if the attempt succeeds, because the
            // holder that cleared it woke only this thread.
            let has_stayed_raised = self.0.swap(RAISED, SeqCst) == RAISED && has_slept;
            if let Some(value) = attempt() {
                return value;
            }
            let micros = if has_stayed_raised { LATER_SLEEP_MICROS } else { FIRST_SLEEP_MICROS };
            system::sleep_while(&self.0, RAISED, micros);
            has_slept = true;
        }
    }

    /// Wakes one sleeper, if there is any. The lock has just been opened.
    #[inline(always)]
    pub(super) fn wake(&self) {
        #[cold]
        fn wake_one(flag: &AtomicU32) {
            flag.store(0, Relaxed);
            system::wake_one(flag);
        }
        core::sync::atomic::compiler_fence(SeqCst);
        if self.0.load(Relaxed) == RAISED {
            wake_one(&self.0);
        }
    }
}
