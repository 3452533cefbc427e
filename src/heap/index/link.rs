//! 32-bit links between free blocks, so that placement is the same on 32 and 64 bits.
//!
//! With 32 bits a link is an address. With 64 it counts fields from a [`Base`], and reaches 16 GiB.

use crate::heap::block::{HEADER, LEFT, RIGHT};
use crate::support::tree::Side;
use core::num::NonZeroU32;

/// How far a link reaches to either side of its zone's middle.
pub(super) const REACH: u64 = 8 << 30;

const IS_ADDRESS: bool = usize::BITS == 32;
/// How much a link rises from one field to the next.
const STEP: u32 = if IS_ADDRESS { HEADER as u32 } else { 1 };

/// Names an indexed free block. A block starts at 4 mod 8, so the link has the bit [`STEP`]: it is never null, and
/// a stale header that it overwrites does not read as a used block's.
pub(crate) type Link = NonZeroU32;

/// Names a field that holds a link or null: a block's child, or a band's root. It is the link of a block whose right
/// child lies there, so a block's two slots differ in the bit [`STEP`] alone.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Slot(u32);

const _: () = assert!(LEFT + HEADER == RIGHT);

impl Slot {
    pub(super) const NONE: Slot = Slot(0);

    #[inline(always)]
    pub(super) fn from_bits(bits: u32) -> Self {
        Slot(bits)
    }

    #[inline(always)]
    pub(super) fn bits(self) -> u32 {
        self.0
    }

    #[inline(always)]
    pub(super) fn below(block: Link, side: Side) -> Self {
        Slot(block.get() - STEP + side as u32 * STEP)
    }

    /// Of a block's slot.
    #[inline(always)]
    pub(super) fn side(self) -> Side {
        if self.0 & STEP == 0 { Side::Left } else { Side::Right }
    }

    /// Of a block's slot.
    #[inline(always)]
    pub(super) fn owner(self) -> Link {
        self.0 | const { Link::new(STEP).unwrap() }
    }

    /// The slot that lies `fields` further on.
    #[inline(always)]
    pub(super) fn add(self, fields: usize) -> Self {
        Slot(self.0.wrapping_add(fields as u32 * STEP))
    }

    /// How many bytes lie between `first` and this slot. It is a great many if this one comes before.
    #[inline(always)]
    pub(super) fn bytes_from(self, first: Slot) -> usize {
        self.0.wrapping_sub(first.0) as usize * (HEADER / STEP as usize)
    }
}

/// The address that links count from.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Base(usize);

impl Base {
    /// Of a heap with no memory. It is zero, so that a static heap lies in `.bss`.
    pub(crate) const NONE: Base = Base(0);

    /// For links that reach to either side of `middle`, a multiple of 8.
    #[inline]
    pub(crate) const fn around(middle: usize) -> Self {
        Base(middle.wrapping_sub(REACH as usize))
    }

    #[inline]
    pub(crate) fn middle(self) -> usize {
        self.0.wrapping_add(REACH as usize)
    }

    /// Whether a link can name `address`.
    #[inline]
    pub(crate) fn reaches(self, address: usize) -> bool {
        IS_ADDRESS || (address.wrapping_sub(self.0) as u64) < 2 * REACH
    }

    #[inline(always)]
    fn encode(self, address: usize) -> u32 {
        (if IS_ADDRESS { address } else { address.wrapping_sub(self.0) / HEADER }) as u32
    }

    #[inline(always)]
    pub(super) fn decode(self, bits: u32) -> usize {
        if IS_ADDRESS { bits as usize } else { self.0.wrapping_add(bits as usize * HEADER) }
    }

    /// # Safety
    /// A block starts at `start`, in reach.
    #[inline(always)]
    pub(crate) unsafe fn link_to(self, start: usize) -> Link {
        // SAFETY: a block starts at 4 mod 8 and the base at 0 mod 8, so the link has the bit `STEP`.
        unsafe { Link::new_unchecked(self.encode(start)) }
    }

    /// The address that `link` names, whether or not a block is there.
    #[inline(always)]
    pub(crate) fn target(self, link: Link) -> usize {
        self.decode(link.get())
    }

    /// The slot whose field is at `address`, which lies after a segment's record.
    #[inline(always)]
    pub(super) fn slot_at(self, address: usize) -> Slot {
        Slot(self.encode(address - RIGHT))
    }

    /// Where a block would start whose right child is in `slot`.
    #[inline(always)]
    pub(super) fn holder_of(self, slot: Slot) -> usize {
        self.decode(slot.0)
    }
}
