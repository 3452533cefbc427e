//! The soft limit, for which no request fails. *Near* it, dirty memory goes back early. Beyond it, the program is told.

use crate::os::Event;
use crate::support::sync::{AtomicBool, AtomicUsize};
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

/// The fields are relaxed: they publish nothing.
pub(crate) struct SoftLimit {
    /// `usize::MAX` if there is none.
    bytes: AtomicUsize,
    /// Whether the used bytes have passed it, and have been near it ever since. So a heap that wavers is told of once.
    is_passed: AtomicBool,
    crossings: AtomicUsize,
    event: Event,
}

impl SoftLimit {
    pub(super) const fn none() -> Self {
        SoftLimit {
            bytes: AtomicUsize::new(usize::MAX),
            is_passed: AtomicBool::new(false),
            crossings: AtomicUsize::new(0),
            event: Event::new(),
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub(super) fn set(&self, bytes: usize) {
        self.bytes.store(bytes, Relaxed);
        self.is_passed.store(false, Relaxed);
    }

    /// The bytes from which a heap is near it.
    pub(crate) fn near(&self) -> usize {
        match self.bytes() {
            usize::MAX => usize::MAX,
            bytes => bytes - bytes / 8,
        }
    }

    /// How many of the `dirty` bytes are to go back for its sake. A sixty-fourth of it may always stay, or a heap that is
    /// full of live blocks would make a system call for each page that it frees.
    pub(crate) fn excess(&self, dirty: usize, used: usize) -> usize {
        dirty.saturating_sub(self.near().saturating_sub(used).max(self.bytes() / 64))
    }

    /// Notes that `used` bytes are in use, and tells the program if they have just passed it.
    pub(crate) fn observe(&self, used: usize) {
        let was_passed = self.is_passed.load(Relaxed);
        if was_passed && used < self.near() {
            self.is_passed.store(false, Relaxed);
        } else if !was_passed && used > self.bytes() && !self.is_passed.swap(true, Relaxed) {
            self.crossings.fetch_add(1, Relaxed);
            self.event.raise();
        }
    }

    pub(crate) fn crossings(&self) -> usize {
        self.crossings.load(Relaxed)
    }

    /// Waits for a crossing that nobody has been told of, and tells whether there was one within the `timeout`.
    pub(crate) fn wait(&self, timeout: Duration) -> bool {
        self.event.take(timeout)
    }
}
