//! A red-black tree of free blocks for each band of the sizes from the bound up, ordered by size. Among blocks of one
//! size, the one planted last comes first.
//!
//! Each doubling of the size gets half as many bands as the one before, because a heap can hold only half as many such
//! blocks. So all trees have the same limit, and most have one block or none.

use super::Index;
use super::bitmap::Bin;
use super::link::{Link, Slot};
use crate::heap::block::{Field, Free, GRANULE, HEADER, LEFT, Links, MIN_INDEXED, RIGHT, UP};
use crate::support::hardened::HAS_SEALS;
use crate::support::tree::Side::{self, Left, Right};
use crate::support::tree::{self, Storage};
use core::num::NonZeroUsize;

impl Index {
    /// The band of `size`.
    ///
    /// # Safety
    /// There is a table, and `size` is not below the bound.
    #[inline(always)]
    pub(super) unsafe fn band_of(&self, size: usize) -> usize {
        let bands = self.bands as usize;
        // SAFETY: the bound is not zero.
        bands - 1 - (bands * self.bound() - 1) / unsafe { NonZeroUsize::new_unchecked(size) }
    }

    /// The bins of the bands follow those of the lists.
    #[inline(always)]
    pub(super) fn bin_of_band(&self, band: usize) -> Bin {
        self.bound() + band * GRANULE
    }

    /// The band that `bin` is, unless it is a list.
    #[inline(always)]
    pub(super) fn band_in(&self, bin: Bin) -> Option<usize> {
        bin.checked_sub(self.bound()).map(|beyond| beyond / GRANULE)
    }

    /// The band whose root hangs in `slot`.
    #[inline(always)]
    fn band_with(&self, slot: Slot) -> Option<usize> {
        Some(slot.bytes_from(self.roots) / HEADER).filter(|&band| band < self.bands as usize)
    }

    #[inline(always)]
    pub(super) fn block(&self, node: Link) -> Free {
        Free::with_links(self.follow(node))
    }

    /// The first of the smallest blocks of at least `size` bytes, a block size, in the lists and the trees. If `SKIPS_LISTS`,
    /// the caller knows that they have none. O(log n).
    #[inline(always)]
    pub(super) fn binned_from<const SKIPS_LISTS: bool>(&self, size: usize) -> Option<Link> {
        // SAFETY: there is a table if there are bands, each bin searched from is at most the end, and a list whose bit is
        // set has a block.
        unsafe {
            let mut bin = match size < self.bound() {
                true if SKIPS_LISTS => self.bound(),
                true => size.max(MIN_INDEXED),
                false if self.bands == 0 => return None,
                false => self.bin_of_band(self.band_of(size)),
            };
            loop {
                bin = self.bitmap.first_from(bin);
                if !SKIPS_LISTS && bin < self.bound() {
                    return Some(self.first(bin));
                }
                let band = (bin - self.bound()) / GRANULE;
                if band == self.bands as usize {
                    return None;
                }
                // Only the size's own band can have nothing but smaller blocks.
                match tree::lower_bound(self, self.roots.add(band), size) {
                    Some(node) => return Some(node),
                    None => bin += GRANULE,
                }
            }
        }
    }

    /// Puts the block that has these `links` in its band's tree. If it `may_wait`, and that tree has other blocks or the
    /// call has done enough, it may be left for when the index is settled. O(log n).
    ///
    /// # Safety
    /// There is a table. The block is not below the bound, and is in reach of the base and in no bin.
    #[inline(never)]
    pub(super) unsafe fn plant(&mut self, links: Links, may_wait: bool) {
        // The band is worked out from the header.
        if !self.damage.admits(links) {
            return;
        }
        let block = Free::with_links(links);
        if !cfg!(favours_size) {
            self.floor = self.floor.min(block.size() as u32);
        }
        // SAFETY: the caller guarantees that there is a table, and that `block` is not below the bound, is in reach and
        // is in no bin. So its band is one of the bins.
        unsafe {
            let band = self.band_of(block.size());
            let (root, node) = (self.roots.add(band), self.link_to(links));
            if may_wait && (self.get(root).is_some() || !self.is_settled()) && self.defer_planting(node) {
                return;
            }
            self.bitmap.set(self.bin_of_band(band));
            tree::insert(self, root, node);
        }
    }

    /// Takes `block` out of its tree, which may be left out of balance until the index is settled. O(log n).
    ///
    /// # Safety
    /// `block` was planted, and has not been taken since.
    #[inline(never)]
    pub(super) unsafe fn uproot(&mut self, block: Links) {
        self.finish_rebalancing();
        let node = self.link_to(block);
        let is_leaf = || self.child(node, Left).is_none() && self.child(node, Right).is_none();
        // Most trees have one block.
        let short = if !cfg!(favours_size) && is_leaf() && self.band_with(self.slot_of(node)).is_some() {
            let slot = self.slot_of(node);
            self.hang(slot, None);
            Some(slot)
        } else {
            tree::detach(self, node)
        };
        let Some(short) = short else { return };
        match self.band_with(short) {
            // SAFETY: the band is one of the bins. Its tree is empty, since the gap is where its root was.
            Some(band) => unsafe { self.bitmap.clear_if(self.bin_of_band(band), true) },
            None => self.rebalance_soon(short),
        }
    }

    /// The block of which `slot` is a part, if that has a seal.
    #[inline(always)]
    fn sealed_owner(&self, slot: Slot) -> Option<Links> {
        self.owner(slot).filter(|_| HAS_SEALS).map(|owner| self.follow(owner))
    }

    #[inline(always)]
    fn field(&self, slot: Slot) -> Field {
        // SAFETY: slots come only from the roots and the blocks of this index.
        unsafe { Links::at(self.base.holder_of(slot)) }.field(RIGHT)
    }
}

/// A damaged block is black, has no children, and passes for the first band's root. So the call under way ends without following
/// its links.
impl Storage for Index {
    type Node = Link;
    type Slot = Slot;
    type Key = usize;

    #[inline(always)]
    fn key(&self, node: Link) -> usize {
        self.follow(node).header().size()
    }

    #[inline(always)]
    fn is_below(&self, node: Link, size: usize) -> bool {
        self.follow(node).header().is_smaller_than(size)
    }

    #[inline(always)]
    fn below(node: Link, side: Side) -> Slot {
        Slot::below(node, side)
    }

    #[inline(always)]
    fn owner(&self, slot: Slot) -> Option<Link> {
        self.band_with(slot).is_none().then(|| slot.owner())
    }

    #[inline(always)]
    fn side(slot: Slot) -> Side {
        slot.side()
    }

    #[inline(always)]
    fn get(&self, slot: Slot) -> Option<Link> {
        Link::new(self.damage.read(self.field(slot), self.sealed_owner(slot))?)
    }

    #[inline(always)]
    fn child(&self, node: Link, side: Side) -> Option<Link> {
        let links = self.follow(node);
        Link::new(self.damage.read(links.field(if side == Left { LEFT } else { RIGHT }), Some(links))?)
    }

    #[inline(always)]
    fn slot_of(&self, node: Link) -> Slot {
        let links = self.follow(node);
        self.damage.read(links.field(UP), Some(links)).map_or(self.roots, Slot::from_bits)
    }

    #[inline(always)]
    fn hang(&mut self, slot: Slot, node: Option<Link>) {
        self.damage.write(self.field(slot), node.map_or(0, Link::get), self.sealed_owner(slot));
        if let Some(links) = node.map(|node| self.follow(node)) {
            self.damage.write(links.field(UP), slot.bits(), Some(links));
        }
    }

    #[inline(always)]
    fn is_red(&self, node: Link) -> bool {
        self.damage.admits(self.follow(node)) && self.follow(node).header().is_red()
    }

    #[inline(always)]
    fn set_red(&mut self, node: Link, red: bool) {
        self.follow(node).set_red(red);
    }
}
