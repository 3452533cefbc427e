//! Asking the system for room before a step of writing a profile. The libraries that do the work abort if a request
//! fails, as one may under `ulimit -v` or with no overcommit.

use crate::os::memory;

/// The bytes that the steps so far may need, by generous estimates. Each step holds its memory to the end, and some take
/// theirs late, so the room is always asked for the sum.
#[derive(Default)]
pub(super) struct Room(usize);

impl Room {
    /// Counts a step that may need `bytes`, if the system has them, and tells whether it has.
    pub(super) fn admits(&mut self, bytes: usize) -> bool {
        let sum = self.0.saturating_add(bytes);
        memory::can_map(sum).then(|| self.0 = sum).is_some()
    }
}
