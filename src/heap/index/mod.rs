//! The index of free blocks, and the choice among them. It reads and links free blocks, and never changes their sizes.
//! It touches `block`.
//!
//! A small block is in the list for its size. A large one is in the tree for its band, unless it is the spare: the
//! large block made last, kept aside so that a run of cuts from it, or of merges into it, touches no tree. Lists and
//! bands are the *bins*, and one bitmap tells which have blocks.
//!
//! Among blocks of one size the newest comes first, wherever it is kept. So placement does not depend on the table.

pub(super) mod aligned;
mod backlog;
mod bands;
mod bitmap;
mod filing;
pub(super) mod fit;
mod hardened;
pub(super) mod link;
mod lists;
mod passed;
pub(super) mod pending;
mod round;
mod search;
pub(super) mod table;
pub(super) mod verify;
pub(super) mod zone;

use crate::heap::block::{Field, Free, GRANULE, HEADER, Links};
use bitmap::Bitmap;
use hardened::Damage;
use link::{Base, Link, Slot};
use pending::{Backlog, Cursor};
use table::Table;

/// The free blocks that one [`Base`] reaches. `snug` reads it from dumps, so `docs/formats.md` has its layout.
#[repr(C)]
pub(crate) struct Index {
    /// Where the lists' end starts, as if it were a block.
    end: usize,
    bitmap: Bitmap,
    pub(crate) base: Base,
    spare_size: u32,
    /// No block in a tree is smaller than this.
    floor: u32,
    bound: u32,
    /// The link to the spare. It never names a block in a tree, even while the size is zero and there is no spare.
    spare_link: u32,
    /// The first band's slot.
    roots: Slot,
    bands: u16,
    /// What `passed.rs` knows of the flagged holes. Only the home zone's is used, for all zones.
    passed: u16,
    pub(crate) damage: Damage,
    backlog: Backlog,
    cursor: Cursor,
}

impl Index {
    /// An index with no table, into which nothing can be put.
    pub(crate) const fn empty(base: Base) -> Self {
        Index {
            spare_link: 0,
            bitmap: Bitmap::NONE,
            base,
            spare_size: 0,
            floor: 0,
            bound: 0,
            end: 0,
            roots: Slot::NONE,
            bands: 0,
            passed: 0,
            damage: Damage::new(),
            backlog: Backlog::NONE,
            cursor: Cursor::NONE,
        }
    }

    /// Makes this an empty index with a new table.
    ///
    /// # Safety
    /// `start` is aligned to 8 and lies after a segment's record. `table.size()` bytes there, and 4 more, are exposed, in reach of
    /// `base`, and ours for as long as the value lives.
    #[inline(always)]
    pub(crate) unsafe fn reset(&mut self, base: Base, start: usize, table: Table) {
        *self = Index { passed: self.passed, ..Self::empty(base) };
        // SAFETY: the index is empty, and the caller gives us the table.
        unsafe { self.set_table(base, start, table) };
    }

    /// # Safety
    /// As for [`reset`](Self::reset), and the index is [`empty`](Self::empty).
    #[inline(always)]
    pub(crate) unsafe fn set_table(&mut self, base: Base, start: usize, table: Table) {
        let table = table.in_use();
        let roots = start + table.roots_offset();
        (self.base, self.bound, self.bands) = (base, (table.lists() * GRANULE) as u32, table.bands() as u16);
        // SAFETY: the caller gives us the table. The lists' end starts at 4 mod 8, as a block does.
        unsafe {
            let end = base.link_to(start - HEADER).get();
            (self.end, self.roots) = (start - HEADER, base.slot_at(roots));
            Field::fill(start..roots, end);
            Field::fill(roots..start + table.size(), 0);
            self.bitmap = Bitmap::new(start + table.words_offset(), table.bins() * GRANULE);
        }
    }

    /// Whether this `table` would give the index more bins.
    #[inline]
    pub(crate) fn would_gain_from(&self, table: Table) -> bool {
        self.bands < table.in_use().bands() as u16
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
    fn spare_start(&self) -> usize {
        self.base.decode(self.spare_link)
    }

    #[inline(always)]
    pub(crate) fn spare(&self) -> Option<Free> {
        // SAFETY: the fields are those of a free block.
        (self.spare_size != 0).then(|| unsafe { Free::at(self.spare_start(), self.spare_size as usize) })
    }
}
