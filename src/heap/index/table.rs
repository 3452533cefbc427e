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
const MOST_SHARES: usize = 4095;

/// The size of a table, in shares. It has at least the lists for the sizes that are too small for a tree's node.
#[derive(Clone, Copy)]
pub(crate) struct Table(usize);

impl Table {
    /// What a region of `len` bytes can afford: 40 bytes or up to 1.6% of a small one, and 0.1% of a large one.
    ///
    /// A region can hold thousands of holes only of sizes far below its own. Those should have lists, because among so
    /// many, each level of a tree misses the cache.
    #[inline]
    pub(crate) const fn of_region(len: usize) -> Self {
        Table(match len {
            ..4096 => 1,
            4096..0x8000 => 1 << (len / 2048).ilog2(),
            0x8000..0x10_0000 => 15,
            0x10_0000..0x200_0000 => (1 << (len / 0x8000).ilog2()) - 1,
            // The most with one summary.
            0x200_0000..0x1000_0000 => 585,
            0x1000_0000..0x4000_0000 => (1 << (len / 0x4_0000).ilog2()) - 1,
            _ => MOST_SHARES,
        })
    }

    /// The table in use that has this many `lists`, if there can be one.
    pub(super) fn with_lists(lists: usize) -> Option<Self> {
        Some(Table((lists / LISTS_IN_SHARE).clamp(1, MOST_SHARES)).in_use())
            .filter(|table| table.lists() == lists)
    }

    /// The part of the table that is used. A small processor's bitmap has few bins, and placement does not depend on
    /// their number.
    #[inline]
    pub(super) fn in_use(self) -> Self {
        Table(self.0.min(bitmap::CAPACITY / BINS_IN_SHARE))
    }

    /// The table's bytes, a multiple of 8. They are the same on every processor.
    #[inline]
    pub(crate) const fn size(self) -> usize {
        self.bitmap_offset() + Bitmap::size_for(self.bins())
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
    pub(super) const fn bins(self) -> usize {
        self.0 * BINS_IN_SHARE
    }

    #[inline]
    pub(super) fn roots_offset(self) -> usize {
        self.lists() * HEADER
    }

    #[inline]
    const fn bitmap_offset(self) -> usize {
        (self.bins() * HEADER).next_multiple_of(GRANULE)
    }

    /// Where the bitmap's words begin.
    #[inline]
    pub(super) fn words_offset(self) -> usize {
        self.bitmap_offset() + Bitmap::front_for(self.bins())
    }
}
