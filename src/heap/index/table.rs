//! The table at the front of a region, in which the bins begin:
//!
//! ```text
//! [ a head for each list | a root for each band | bitmap ]
//! ```
//!
//! It is measured in *shares*, each of five lists and two bands. A head and a root have 4 bytes.

use super::bitmap::{self, Bitmap};
use crate::heap::block::{GRANULE, HEADER};

const LISTS_IN_SHARE: usize = 5;
const BANDS_IN_SHARE: usize = 2;
const BINS_IN_SHARE: usize = LISTS_IN_SHARE + BANDS_IN_SHARE;
const MAX_SHARES: usize = 585;

/// The size of a table. It has at least the lists for the sizes that are too small for a tree's node.
#[derive(Clone, Copy)]
pub(crate) struct Shares(usize);

impl Shares {
    /// What a region of `len` bytes can afford: 40 bytes or up to 1.7% of a small one, and 0.1% of a large one.
    #[inline]
    pub(crate) const fn of_region(len: usize) -> Self {
        Shares(match len {
            ..4096 => 1,
            4096..0x8000 => 1 << (len / 2048).ilog2(),
            0x8000..0x10_0000 => 15,
            0x10_0000..0x200_0000 => (1 << (len / 0x8000).ilog2()) - 1,
            _ => MAX_SHARES,
        })
    }

    /// The table's bytes, a multiple of 8. They are the same on every processor.
    #[inline]
    pub(crate) const fn size(self) -> usize {
        self.bitmap_offset() + Bitmap::size_for(self.0 * BINS_IN_SHARE)
    }

    /// The part of the table that is used. A small processor's bitmap has few bins, and placement does not depend on
    /// their number.
    #[inline]
    pub(super) fn in_use(self) -> Self {
        Shares(self.0.min((bitmap::CAPACITY - 1) / BINS_IN_SHARE))
    }

    /// The table in use that has this many `lists`, if there can be one.
    pub(super) fn with_lists(lists: usize) -> Option<Self> {
        Some(Shares(lists / LISTS_IN_SHARE).in_use()).filter(|shares| shares.lists() == lists && lists > 0)
    }

    #[inline]
    pub(super) fn lists(self) -> usize {
        self.0 * LISTS_IN_SHARE
    }

    #[inline]
    pub(super) fn bands(self) -> usize {
        self.0 * BANDS_IN_SHARE
    }

    #[inline]
    pub(super) fn roots_offset(self) -> usize {
        self.lists() * HEADER
    }

    #[inline]
    pub(super) const fn bitmap_offset(self) -> usize {
        (self.0 * BINS_IN_SHARE * HEADER).next_multiple_of(GRANULE)
    }
}
