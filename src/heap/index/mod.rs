//! The index of free blocks, and the choice among them. It reads and links free blocks, and never changes their sizes.
//! It touches `block`.
//!
//! A small block is in the list for its size. A large one is in the tree for its band, unless it is the spare: the
//! large block made last, kept aside so that a run of cuts from it, or of merges into it, touches no tree. Lists and
//! bands are the *bins*, and one bitmap tells which have blocks.
//!
//! Among blocks of one size the newest comes first, wherever it is kept. So placement does not depend on the table.

mod aligned;
mod bands;
mod bitmap;
mod filing;
pub(super) mod fit;
mod hardened;
pub(super) mod link;
mod lists;
mod search;
pub(super) mod table;
mod verify;
pub(super) mod zone;

use crate::heap::block::{Field, Free, GRANULE, HEADER, Links};
use bitmap::Bitmap;
use hardened::Damage;
use link::{Base, Link, Slot};
use table::Table;

/// The free blocks that one [`Base`] reaches.
pub(crate) struct Index {
    /// The spare's start. It is never that of a block in a tree, even while the size is zero and there is no spare.
    spare_start: usize,
    bound: usize,
    /// Where the lists' end starts, as if it were a block.
    end: usize,
    bitmap: Bitmap,
    pub(crate) base: Base,
    spare_size: u32,
    /// No block in a tree is smaller than this.
    floor: u32,
    /// The first band's slot.
    roots: Slot,
    bands: u32,
    pub(crate) damage: Damage,
}

impl Index {
    /// An index with no table, into which nothing can be put.
    pub(crate) const fn empty(base: Base) -> Self {
        let (bitmap, roots, damage) = (Bitmap::NONE, Slot::NONE, Damage::new());
        Index {
            spare_start: 0,
            spare_size: 0,
            floor: 0,
            bound: 0,
            end: 0,
            bitmap,
            roots,
            bands: 0,
            base,
            damage,
        }
    }

    /// An empty index.
    ///
    /// # Safety
    /// `start` is aligned to 8 and lies after a segment's record. `table.size()` bytes there are exposed, in reach of
    /// `base`, and ours for as long as the value lives.
    #[inline(always)]
    pub(crate) unsafe fn new(base: Base, start: usize, table: Table) -> Self {
        let table = table.in_use();
        let (end, roots) = (start - HEADER, start + table.roots_offset());
        // SAFETY: the caller gives us the table. The lists' end starts at 4 mod 8, as a block does.
        unsafe {
            Field::fill(start..roots, base.link_to(end).get());
            Field::fill(roots..start + table.size(), 0);
            Index {
                bound: table.lists() * GRANULE,
                end,
                bitmap: Bitmap::new(start + table.words_offset(), table.bins() * GRANULE),
                roots: base.slot_at(roots),
                bands: table.bands() as u32,
                ..Self::empty(base)
            }
        }
    }

    /// Whether this `table` would give the index more bins.
    #[inline]
    pub(crate) fn would_gain_from(&self, table: Table) -> bool {
        self.bands < table.in_use().bands() as u32
    }

    #[inline(always)]
    fn link_to(&self, node: Links) -> Link {
        // SAFETY: the handle is of a block of this index, or of the end of its lists.
        unsafe { self.base.link_to(node.start()) }
    }

    #[inline(always)]
    fn follow(&self, link: Link) -> Links {
        // SAFETY: links come only from this index's own table and blocks, which name indexed blocks and the lists' end;
        // `verify` admits a link before it comes here.
        unsafe { Links::at(self.base.target(link)) }
    }

    #[inline(always)]
    pub(crate) fn spare(&self) -> Option<Free> {
        // SAFETY: the fields are those of a free block.
        (self.spare_size != 0).then(|| unsafe { Free::at(self.spare_start, self.spare_size as usize) })
    }
}
