//! What the aligned searches that failed have learned, so that the next need not try the same holes again.
//!
//! A failed search sets a flag in each hole that it has passed. A hole loses its flag when it is next filed, and it is then
//! the first of its size. So all the holes behind a flagged one are flagged too, and a later search that is at least as hard
//! to satisfy stops there. That saves time and changes no choice, so a build for size leaves it out.

use super::zone::Zone;
use crate::heap::block::{Free, GRANULE};

/// Whether this build sets the flags.
pub(super) const FLAGS_HOLES: bool = !cfg!(favours_size);

/// An alignment, and the largest block that any flagged hole holds at it. The first is a power of two in the low bits. The
/// second is in granules above them, and all ones if it is too large to say. It is zero until a hole is flagged.
#[derive(Clone, Copy)]
struct Passed(u16);

/// Six bits hold the exponent of any alignment.
const ALIGN_BITS: u32 = 6;
const UNKNOWN_ROOM: usize = (u16::MAX >> ALIGN_BITS) as usize * GRANULE;

impl Passed {
    fn new(align: usize, room: usize) -> Self {
        Passed(((room.min(UNKNOWN_ROOM) / GRANULE) << ALIGN_BITS) as u16 | align.ilog2() as u16)
    }

    fn align(self) -> usize {
        1_usize.wrapping_shl(u32::from(self.0) % (1 << ALIGN_BITS))
    }

    fn room(self) -> usize {
        Some(usize::from(self.0 >> ALIGN_BITS) * GRANULE)
            .filter(|&room| room < UNKNOWN_ROOM)
            .unwrap_or(usize::MAX)
    }
}

// `self` is the home zone.
impl Zone {
    #[inline(always)]
    fn passed(&self) -> Passed {
        Passed(self.index.passed)
    }

    /// Whether any hole may have the flag.
    pub(crate) fn has_flagged_holes(&self) -> bool {
        self.index.passed != 0
    }

    /// Whether no flagged hole holds `size` bytes at `align`.
    #[inline(always)]
    pub(super) fn rules_out_flagged(&self, size: usize, align: usize) -> bool {
        FLAGS_HOLES && align >= self.passed().align() && size > self.passed().room()
    }

    /// Begins to flag the holes of `size` bytes or more. Those that it leaves alone are smaller, or already ruled out.
    pub(super) fn begin_flagging(&mut self, size: usize, align: usize) {
        let known = if align >= self.passed().align() { self.passed().room() } else { usize::MAX };
        self.index.passed = Passed::new(align, known.min(size - GRANULE)).0;
    }

    /// Flags a `hole`. Before another search begins, all the holes behind it must be flagged or filed anew.
    pub(super) fn flag(&mut self, hole: Free) {
        let (align, room) = (self.passed().align(), self.passed().room());
        self.index.passed = Passed::new(align, room.max(hole.size().saturating_sub(hole.padding(align)))).0;
        hole.links().set_passed();
    }
}
