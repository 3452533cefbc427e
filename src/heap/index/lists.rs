//! One list of free blocks for each small size, under a two-level bitmap. Every operation is O(1).
//!
//! The table lies at the front of a region: `[ bitmap words | anchors ]`. A list is a ring through its
//! anchor, which has the two links of a block and nothing else, so no operation has a special case.
//! Lists are last in, first out.
//!
//! A sliver has no room for links. Where speed counts, its size's anchor stands in for it and stays linked
//! to itself, because slivers are too common and too random for a branch. That list's bit means nothing.

use super::link::{Base, Link};
use crate::heap::block::{Free, GRANULE, HEADER, Links, MIN_INDEXED};
use crate::support::config::FAVOURS_SPEED;
use crate::support::hardened::HAS_SEALS;
use core::hint::select_unpredictable;
use core::num::NonZeroUsize;
use core::ops::Range;
use core::ptr;

pub(crate) const NEXT: usize = 0;
pub(crate) const PREVIOUS: usize = 1;

const BITS: usize = usize::BITS as usize;
/// The sizes that one word of the bitmap tells of.
const WORD_RANGE: usize = BITS * GRANULE;
/// On 32 bits one word cannot sum up the bitmap, so it is scanned: one word for a heap under 32 KiB, and
/// never more than 128.
const HAS_SUMMARY: bool = MAX_COUNT <= BITS * BITS;
/// The sizes below this many granules are too small for a tree node, so they always have lists.
const MIN_COUNT: usize = 4;
const MAX_COUNT: usize = 4096;

/// How many lists a region of `len` bytes can afford: a table of 40 bytes or 2% of a small heap, and 0.1% of
/// a large one.
#[inline]
pub(crate) const fn count_for(len: usize) -> usize {
    let count = match len {
        ..2048 => MIN_COUNT,
        2048..0x8000 => len / 512,
        0x8000..0x8_0000 => 64,
        0x8_0000..0x200_0000 => len / 8192,
        _ => MAX_COUNT,
    };
    1 << count.ilog2()
}

/// The size of a table of `count` lists, a multiple of 8.
pub(crate) const fn table_size(count: usize) -> usize {
    bitmap_size(count) + count * GRANULE
}

/// It is the same on every processor.
const fn bitmap_size(count: usize) -> usize {
    count.div_ceil(64) * 8
}

pub(crate) struct Lists {
    /// Where the bitmap is. Bit `i` is set when list `i`, of blocks of `i` granules, is not empty.
    words: usize,
    /// The anchor for a size is as a block that starts that many bytes from here.
    anchors: usize,
    /// Sizes below this have a list.
    bound: usize,
    /// Bit `i` is set when word `i` is not zero.
    summary: usize,
}

impl Lists {
    pub(crate) const NONE: Lists = Lists { words: 0, anchors: 0, bound: 0, summary: 0 };

    /// Empty lists.
    ///
    /// # Safety
    /// `count` is from [`count_for`]. `table` is aligned to 8, and `table_size(count)` bytes there are
    /// exposed, in reach of `base` and ours for as long as the value lives.
    #[inline]
    pub(crate) unsafe fn new(base: &Base, table: usize, count: usize) -> Self {
        let lists =
            Lists { words: table, anchors: Self::anchors(table, count), bound: count * GRANULE, summary: 0 };
        // SAFETY: the caller gives us the table.
        unsafe {
            (0..count.div_ceil(BITS)).for_each(|word| lists.word(word * WORD_RANGE).write(0));
            // The loop's end is hidden, or the compiler would unroll it for a heap whose size it knows.
            for anchor in (0..core::hint::black_box(count)).map(|list| lists.anchor(list * GRANULE)) {
                anchor.set_unsealed(NEXT, base.link_to(anchor).get());
                anchor.set_unsealed(PREVIOUS, base.link_to(anchor).get());
            }
        }
        lists
    }

    fn anchors(table: usize, count: usize) -> usize {
        table.wrapping_add(bitmap_size(count) - HEADER)
    }

    #[inline]
    pub(crate) fn bound(&self) -> usize {
        self.bound
    }

    /// The table's addresses, if the fields agree on them.
    pub(crate) fn table(&self) -> Option<Range<usize>> {
        let (table, count) = (self.words, self.bound / GRANULE);
        let agree = (MIN_COUNT..=MAX_COUNT).contains(&count)
            && self.bound.is_power_of_two()
            && table.is_multiple_of(GRANULE)
            && Self::anchors(table, count) == self.anchors;
        agree.then(|| table..table.saturating_add(table_size(count)))
    }

    /// # Safety
    /// `size` is a block size below the bound. Only the handle's first two links are used.
    #[inline(always)]
    pub(crate) unsafe fn anchor(&self, size: usize) -> Links {
        // SAFETY: the table has the two links for every such size.
        unsafe { Links::at(self.anchors + size) }
    }

    /// # Safety
    /// `size` is below the bound.
    #[inline(always)]
    unsafe fn word(&self, size: usize) -> *mut usize {
        // SAFETY: the table has a bit for every size below the bound.
        unsafe { ptr::with_exposed_provenance_mut::<usize>(self.words).add(size / GRANULE / BITS) }
    }

    /// Whether `node` is a block whose links are sealed. Anchors have no seal.
    #[inline(always)]
    fn has_seal(&self, node: Links) -> bool {
        HAS_SEALS && node.start().wrapping_sub(self.anchors) >= self.bound
    }

    /// A link of a block or an anchor; none if it is damaged.
    #[inline(always)]
    fn get(&self, base: &Base, node: Links, slot: usize) -> Option<Link> {
        if self.has_seal(node) {
            base.get(node, slot)
        } else {
            // SAFETY: a ring has no null link.
            Some(unsafe { Link::new_unchecked(node.get(slot)) })
        }
    }

    #[inline(always)]
    fn set(&self, base: &Base, node: Links, slot: usize, link: Link) {
        if self.has_seal(node) {
            base.set(node, slot, Some(link))
        } else {
            node.set_unsealed(slot, link.get())
        }
    }

    /// Where the links of `block`, which is below the bound, go, if anywhere.
    #[inline(always)]
    fn links_of(&self, block: Free) -> Option<Links> {
        // SAFETY: the block's own handle is used only if it is indexed, and every table has the anchor.
        let (own, stand_in) = unsafe { (Links::at(block.start()), self.anchor(GRANULE)) };
        if FAVOURS_SPEED {
            Some(select_unpredictable(block.is_indexed(), own, stand_in))
        } else {
            block.is_indexed().then_some(own)
        }
    }

    /// The least size, at or above `size`, whose list is not empty. `size` is at least [`MIN_INDEXED`].
    #[inline(always)]
    pub(crate) fn least_from(&self, size: usize) -> Option<usize> {
        if size >= self.bound {
            return None;
        }
        let list = size / GRANULE;
        // SAFETY: the size is below the bound.
        if let Some(near) = NonZeroUsize::new(unsafe { *self.word(size) } >> (list % BITS)) {
            return Some(size + near.trailing_zeros() as usize * GRANULE);
        }
        let first = if HAS_SUMMARY {
            NonZeroUsize::new(self.summary & (!1 << (list / BITS)))?.trailing_zeros() as usize * WORD_RANGE
        } else {
            let later = (size / WORD_RANGE + 1..self.bound / WORD_RANGE).map(|word| word * WORD_RANGE);
            // SAFETY: each size is below the bound.
            later.into_iter().find(|&first| unsafe { *self.word(first) } != 0)?
        };
        // SAFETY: the word is one of the table's, and is not zero.
        Some(
            first
                + unsafe { NonZeroUsize::new_unchecked(*self.word(first)) }.trailing_zeros() as usize
                    * GRANULE,
        )
    }

    /// The greatest size whose list is not empty.
    pub(super) fn greatest(&self) -> Option<usize> {
        // SAFETY: each size is below the bound.
        let last_in =
            |first: usize| Some(first + unsafe { *self.word(first) }.checked_ilog2()? as usize * GRANULE);
        let greatest = if HAS_SUMMARY {
            last_in(self.summary.checked_ilog2()? as usize * WORD_RANGE)
        } else {
            (0..self.bound).step_by(WORD_RANGE).rev().find_map(last_in)
        };
        greatest.filter(|&size| size >= MIN_INDEXED)
    }

    /// The first block of a list.
    ///
    /// # Safety
    /// `size` is a block size below the bound, and the handle is used only if its list is not empty.
    #[inline(always)]
    pub(crate) unsafe fn first(&self, base: &Base, size: usize) -> Free {
        // SAFETY: the list is not empty, so its anchor leads to a free block of its size.
        unsafe { Free::at(base.target(Link::new_unchecked(self.anchor(size).get(NEXT))), size) }
    }

    /// The block that follows `block`, which is in a list, there.
    pub(crate) fn after(&self, base: &Base, block: Free) -> Option<Free> {
        let start = base.target(base.get(block.links(), NEXT)?);
        // SAFETY: all of a ring but its anchor are free blocks of one size.
        (start != self.anchors + block.size()).then(|| unsafe { Free::at(start, block.size()) })
    }

    /// # Safety
    /// `block` is below the bound, in reach of `base` and in no index.
    #[inline(always)]
    pub(crate) unsafe fn push(&mut self, base: &Base, block: Free) {
        // SAFETY: the caller's promise.
        unsafe { self.insert(base, block, NEXT) }
    }

    /// Puts `block` on the anchor's `side`: first for [`NEXT`], and last for [`PREVIOUS`].
    ///
    /// # Safety
    /// As for [`push`](Self::push).
    #[inline(always)]
    pub(crate) unsafe fn insert(&mut self, base: &Base, block: Free, side: usize) {
        let Some(links) = self.links_of(block) else { return };
        let (list, link) = (block.size() / GRANULE, base.link_to(links));
        // SAFETY: the size is below the bound, and an anchor's links are true.
        unsafe {
            let anchor = self.anchor(block.size());
            let (beyond, back) = (Link::new_unchecked(anchor.get(side)), side ^ 1);
            self.set(base, links, side, beyond);
            self.set(base, links, back, base.link_to(anchor));
            self.set(base, base.follow(beyond), back, link);
            self.set(base, anchor, side, link);
            let word = self.word(block.size());
            if word.replace(*word | 1 << (list % BITS)) == 0 && HAS_SUMMARY {
                self.summary |= 1 << (list / BITS);
            }
        }
    }

    /// Takes the first block of exactly `size` bytes, a block size, if there is one.
    #[inline(always)]
    pub(crate) fn pop_exact(&mut self, base: &Base, size: usize) -> Option<Free> {
        // SAFETY: the size is below the bound. An anchor that does not lead to itself leads to a block.
        unsafe {
            let is_filled = size < self.bound && self.first(base, size).start() != self.anchor(size).start();
            is_filled.then(|| self.pop(base, size))
        }
    }

    /// # Safety
    /// The list for `size` is not empty.
    #[inline(always)]
    pub(crate) unsafe fn pop(&mut self, base: &Base, size: usize) -> Free {
        // SAFETY: the first block is in its ring.
        unsafe {
            let first = self.first(base, size);
            self.bypass(base, first.links(), size);
            first
        }
    }

    /// # Safety
    /// `block` was pushed on these lists with `base`, and has not been taken since.
    #[inline(always)]
    pub(crate) unsafe fn unlink(&mut self, base: &Base, block: Free) {
        if let Some(links) = self.links_of(block) {
            // SAFETY: the caller's promise.
            unsafe { self.bypass(base, links, block.size()) };
        }
    }

    /// # Safety
    /// `node` is in the ring for `size`.
    #[inline(always)]
    unsafe fn bypass(&mut self, base: &Base, node: Links, size: usize) {
        let (Some(previous), Some(next)) = (self.get(base, node, PREVIOUS), self.get(base, node, NEXT))
        else {
            return;
        };
        let list = size / GRANULE;
        // SAFETY: the links are true, and the size is below the bound.
        unsafe {
            self.set(base, base.follow(previous), NEXT, next);
            self.set(base, base.follow(next), PREVIOUS, previous);
            // Both neighbours are the anchor if the block was the last.
            let word = &mut *self.word(size);
            *word = select_unpredictable(previous == next, *word & !(1 << (list % BITS)), *word);
            if HAS_SUMMARY && *word == 0 {
                self.summary &= !(1 << (list / BITS));
            }
        }
    }

    /// Whether both bitmaps say what the anchors say.
    pub(crate) fn bitmaps_agree(&self, base: &Base) -> bool {
        // SAFETY: each size is a block size below the bound.
        let agrees = |size: usize| unsafe {
            let (anchor, word) = (self.anchor(size), *self.word(size));
            let (is_filled, is_marked) =
                (anchor.get(NEXT) != base.link_to(anchor).get(), word >> (size / GRANULE % BITS) & 1 != 0);
            (size < MIN_INDEXED || is_filled == is_marked)
                && (HAS_SUMMARY && word != 0)
                    == (self.summary.unbounded_shr((size / WORD_RANGE) as u32) & 1 != 0)
                && (self.bound >= WORD_RANGE || word >> (self.bound / GRANULE) == 0)
        };
        let words = (self.bound / GRANULE).div_ceil(BITS) as u32;
        (0..self.bound).step_by(GRANULE).all(agrees) && self.summary.unbounded_shr(words) == 0
    }
}
