//! What an index keeps between two holds of a lock that masks interrupts. `backlog.rs` and `round.rs` use it.

use super::link::{Link, Slot};
use crate::support::config::HAS_INTERRUPTS;
use crate::support::hardened::HAS_SEALS;

/// Whether a call leaves work on the trees for later holds. A hardened one must report the damage that its own work
/// comes across, and its poison takes longer than any tree.
pub(crate) const DEFERS: bool = HAS_INTERRUPTS && !HAS_SEALS;

#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Work {
    /// It is not zero while the next call must look at the rest first. So one load tells a call to go ahead.
    pub(super) due: u32,
    /// The slot whose paths have a black node too few, or none.
    pub(super) short: Slot,
    /// The displaced spares. If there is only one, it is the newer.
    pub(super) newer: Option<Link>,
    pub(super) older: Option<Link>,
}

/// It takes no room in a build that does all work at once.
#[repr(transparent)]
pub(super) struct Backlog(pub(super) [Work; DEFERS as usize]);

impl Backlog {
    pub(super) const NONE: Self = Backlog([Work { due: 0, short: Slot::NONE, newer: None, older: None }; _]);
}

/// Whether other calls use the heap between the steps of an aligned search. An interrupt handler that allocates must not wait
/// for a search that it has interrupted.
pub(crate) const SHARES_SEARCH: bool = HAS_INTERRUPTS;

/// The block that a paused round gives next. Whoever takes that block moves the cursor to the next of the same size. It
/// takes no room in a build whose other calls wait.
#[repr(transparent)]
pub(super) struct Cursor(pub(super) [Option<Link>; SHARES_SEARCH as usize]);

impl Cursor {
    pub(super) const NONE: Self = Cursor([None; _]);
}
