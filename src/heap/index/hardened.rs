//! What a hardened build adds to the index: it follows no link whose seal is broken, and remembers the block.

use crate::heap::block::{Field, Links};
use crate::support::config::HARDENED;
use core::cell::Cell;

/// The start of a block whose links were found damaged, or zero. It takes no room in an ordinary build. All reads and
/// writes of a block's links go through it.
#[repr(transparent)]
pub(crate) struct Damage([Cell<usize>; HARDENED as usize]);

impl Damage {
    pub(super) const fn new() -> Self {
        Damage([const { Cell::new(0) }; HARDENED as usize])
    }

    /// Whether `block`'s links can be trusted. If not, it is remembered.
    #[inline(always)]
    pub(super) fn admits(&self, block: Links) -> bool {
        let is_sealed = block.is_sealed();
        if !is_sealed {
            self.0.iter().for_each(|damaged| damaged.set(block.start()));
        }
        is_sealed
    }

    /// Reads a link, unless it is in a `block` that is damaged.
    #[inline(always)]
    pub(super) fn read(&self, link: Field, block: Option<Links>) -> Option<u32> {
        block.is_none_or(|block| self.admits(block)).then(|| link.get())
    }

    /// Writes a link, unless it is in a `block` that is damaged.
    #[inline(always)]
    pub(super) fn write(&self, link: Field, bits: u32, block: Option<Links>) {
        if block.is_none_or(|block| self.admits(block)) {
            link.set(bits);
            block.inspect(|block| block.reseal());
        }
    }

    #[inline]
    pub(crate) fn found(&self) -> Option<usize> {
        self.0.first().map(Cell::get).filter(|&start| start != 0)
    }
}
