//! A red-black tree of free blocks for each band of the sizes from the bound up, ordered by size. Among blocks of one
//! size, the one planted last comes first.
//!
//! Each doubling of the size gets half as many bands as the one before, because a heap can hold only half as many such
//! blocks. So all trees have the same limit, and most have one block or none.

use super::Index;
use super::bitmap::Bin;
use super::link::{Link, Slot};
use crate::heap::block::{Field, Free, GRANULE, HEADER, LEFT, Links, RIGHT, UP};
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

    /// The first of the smallest blocks of at least `size` bytes in the trees. O(log n).
    #[inline(always)]
    pub(super) fn planted_from(&self, size: usize) -> Option<Free> {
        // SAFETY: there is a table if there are bands, and each band searched from is at most the end.
        unsafe {
            let mut band = match size < self.bound() {
                true => 0,
                false if self.bands == 0 => return None,
                false => self.band_of(size),
            };
            loop {
                band = (self.bitmap.first_from(self.bin_of_band(band)) - self.bound()) / GRANULE;
                if band == self.bands as usize {
                    return None;
                }
                // Only the size's own band can have nothing but smaller blocks.
                match tree::lower_bound(self, self.roots.add(band), size) {
                    Some(node) => return Some(self.block(node)),
                    None => band += 1,
                }
            }
        }
    }

    /// Puts `block` in its band's tree. O(log n).
    ///
    /// # Safety
    /// There is a table. `block` is not below the bound, and is in reach of the base and in no bin.
    #[inline(never)]
    pub(super) unsafe fn plant(&mut self, block: Free) {
        self.floor = self.floor.min(block.size() as u32);
        // SAFETY: the caller guarantees that there is a table, and that `block` is not below the bound, is in reach and
        // is in no bin. So its band is one of the bins.
        unsafe {
            let band = self.band_of(block.size());
            self.bitmap.set(self.bin_of_band(band));
            tree::insert(self, self.roots.add(band), self.link_to(block.links()));
        }
    }

    /// Takes `block` out of its tree. O(log n).
    ///
    /// # Safety
    /// `block` was planted, and has not been taken since.
    #[inline(never)]
    pub(super) unsafe fn uproot(&mut self, block: Links) {
        let node = self.link_to(block);
        let slot = self.slot_of(node);
        match (self.child(node, Left), self.child(node, Right), self.band_with(slot)) {
            (None, None, Some(band)) => {
                self.hang(slot, None);
                // SAFETY: the band is one of the bins.
                unsafe { self.bitmap.clear_if(self.bin_of_band(band), true) };
            }
            _ => tree::remove(self, node),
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
