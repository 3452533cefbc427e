//! 32-bit links between free blocks, so that placement is the same on 32 and 64 bits.

use super::hardened::Damage;
use crate::heap::block::Links;
use core::num::NonZeroU32;

/// The signed distance of a block from a [`Base`], in units of 4 bytes. It is odd, so it is never
/// null, and a stale header that it overwrites still reads as free.
pub(crate) type Link = NonZeroU32;

/// How far a link reaches to either side of its base.
pub(super) const REACH: u64 = 8 << 30;

/// The address that links count from, a multiple of 8. All reads and writes of links go through it.
pub(crate) struct Base {
    address: usize,
    damage: Damage,
}

impl Base {
    pub(crate) const fn new(address: usize) -> Self {
        Base { address, damage: Damage::new() }
    }

    #[inline]
    pub(crate) fn address(&self) -> usize {
        self.address
    }

    /// Whether a link can name `address`.
    #[inline]
    pub(crate) fn reaches(&self, address: usize) -> bool {
        usize::BITS == 32 || (address.wrapping_sub(self.address) as u64).wrapping_add(REACH) < 2 * REACH
    }

    /// The bits of a link to `address`.
    #[inline]
    fn encode(&self, address: usize) -> u32 {
        (address.wrapping_sub(self.address) as isize >> 2) as u32
    }

    #[inline]
    pub(crate) fn link_to(&self, block: Links) -> Link {
        // SAFETY: a block starts at 4 mod 8 and the base at 0 mod 8, so the link is odd.
        unsafe { Link::new_unchecked(self.encode(block.start())) }
    }

    /// The address that `link` names, whether or not a block is there.
    #[inline]
    pub(crate) fn target(&self, link: Link) -> usize {
        self.address.wrapping_add((link.get() as i32 as usize) << 2)
    }

    /// The address that any bits name, if this base could have made them: on 32 bits, four values name each.
    pub(crate) fn checked_target(&self, bits: u32) -> Option<usize> {
        let target = self.target(Link::new(bits)?);
        (self.encode(target) == bits).then_some(target)
    }

    /// # Safety
    /// `link` was made by this base from a block that is still free and whole.
    #[inline]
    pub(super) unsafe fn follow(&self, link: Link) -> Links {
        // SAFETY: the caller's promise.
        unsafe { Links::at(self.target(link)) }
    }

    /// Reads a link. A damaged one reads as null, so the call under way ends without following it.
    #[inline]
    pub(crate) fn get(&self, block: Links, slot: usize) -> Option<Link> {
        if self.damage.admits(block) { Link::new(block.get(slot)) } else { None }
    }

    #[inline]
    pub(crate) fn set(&self, block: Links, slot: usize, link: Option<Link>) {
        if self.damage.admits(block) {
            block.set(slot, link.map_or(0, Link::get));
        }
    }

    /// The start of a block whose links were found damaged.
    #[inline]
    pub(crate) fn damaged(&self) -> Option<usize> {
        self.damage.found()
    }
}
