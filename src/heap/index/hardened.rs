//! What a hardened build adds to the index: it follows no link whose seal is broken, and remembers the block.

use crate::heap::block::Links;
use crate::support::config::HARDENED;
use core::cell::Cell;

/// The start of a block whose links were found damaged, or zero. It takes no room in an ordinary build.
pub(super) struct Damage([Cell<usize>; HARDENED as usize]);

impl Damage {
    pub(super) const fn new() -> Self {
        Damage([const { Cell::new(0) }; HARDENED as usize])
    }

    /// Whether `block`'s links can be trusted. If not, it is remembered.
    #[inline]
    pub(super) fn admits(&self, block: Links) -> bool {
        let is_sealed = block.is_sealed();
        if !is_sealed {
            self.0.iter().for_each(|damaged| damaged.set(block.start()));
        }
        is_sealed
    }

    #[inline]
    pub(super) fn found(&self) -> Option<usize> {
        self.0.first().map(Cell::get).filter(|&start| start != 0)
    }
}
