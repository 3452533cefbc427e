//! Asking the system for room before a step of writing a profile. The libraries that do the work abort if a request
//! fails, as one may under `ulimit -v` or with no overcommit.

#[cfg(has_sampler)]
use crate::os::memory::can_map;

/// Where no profile is taken, only `snug` names frames, and that reports a lack of memory by itself.
#[cfg(not(has_sampler))]
fn can_map(_: usize) -> bool {
    true
}

/// The most that is asked for ahead of need, so that small steps seldom make a system call.
const AHEAD: usize = 256 << 10;

/// How many times its own length a frame's name may take: it stands in up to two lists of calls, in the table of strings
/// and in the file, and each is a vector that doubles.
pub(super) const COPIES_OF_A_NAME: usize = 8;

/// Each step holds its memory to the end, and some take theirs late, so the room is always asked for the sum.
#[derive(Default)]
pub(super) struct Room {
    /// The bytes that the steps so far may need, by generous estimates.
    needed: usize,
    /// The most that the system has had.
    found: usize,
}

impl Room {
    /// Counts a step that may need `bytes`, if the system has them, and tells whether it has.
    pub(super) fn admits(&mut self, bytes: usize) -> bool {
        let sum = self.needed.saturating_add(bytes);
        if sum > self.found && can_map(sum.saturating_add(AHEAD)) {
            self.found = sum.saturating_add(AHEAD);
        }
        (sum <= self.found).then(|| self.needed = sum).is_some()
    }
}
