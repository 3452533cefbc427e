//! One list of free blocks for each small size, under a two-level bitmap. Every operation is O(1).
//!
//! The table lies at the front of a region: `[ bitmap words | list heads ]`. Lists are last in, first
//! out. A head's `PREVIOUS` link is stale, so that a pop touches no other block.

use super::block::{Free, GRANULE, Links, MIN_INDEXED};
use super::link::{Base, Link};
use core::hint::select_unpredictable;
use core::ops::Range;
use core::ptr;

pub(super) const NEXT: usize = 0;
pub(super) const PREVIOUS: usize = 1;

const BITS: usize = u64::BITS as usize;
/// The sizes below this many granules are too small for a tree node, so they always have lists.
const MIN_COUNT: usize = 4;
const MAX_COUNT: usize = BITS * BITS;

/// How many lists a region of `len` bytes can afford: a table of under 1% of a small heap, and 0.1% of
/// a large one.
pub(super) const fn count_for(len: usize) -> usize {
    let count = match len {
        ..2048 => MIN_COUNT,
        2048..0x8000 => len / 512,
        0x8000..0x4_0000 => BITS,
        0x4_0000..0x100_0000 => len / 4096,
        _ => MAX_COUNT,
    };
    1 << count.ilog2()
}

/// The size of a table of `count` lists, a multiple of 8.
pub(super) const fn table_size(count: usize) -> usize {
    count.div_ceil(BITS) * size_of::<u64>() + count * size_of::<u32>()
}

pub(super) struct Lists {
    /// Bit `i` is set when list `i`, of blocks of `i` granules, is not empty.
    words: *mut u64,
    heads: *mut Option<Link>,
    /// Sizes below this have a list.
    limit: usize,
    /// Bit `i` is set when word `i` is not zero.
    summary: u64,
}

impl Lists {
    pub(super) const NONE: Lists =
        Lists { words: ptr::null_mut(), heads: ptr::null_mut(), limit: 0, summary: 0 };

    /// Empty lists.
    ///
    /// # Safety
    /// `count` is from [`count_for`]. `table` is aligned to 8, and `table_size(count)` bytes there are
    /// exposed and ours for as long as the value lives.
    pub(super) unsafe fn new(table: usize, count: usize) -> Self {
        let words = ptr::with_exposed_provenance_mut::<u64>(table);
        // SAFETY: the caller gives us the table.
        unsafe { words.cast::<u8>().write_bytes(0, table_size(count)) };
        Lists {
            words,
            heads: words.wrapping_add(count.div_ceil(BITS)).cast(),
            limit: count * GRANULE,
            summary: 0,
        }
    }

    #[inline]
    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    /// The table's addresses, if the fields agree on them.
    pub(super) fn table(&self) -> Option<Range<usize>> {
        let count = self.limit / GRANULE;
        let agree = (MIN_COUNT..=MAX_COUNT).contains(&count)
            && self.limit.is_power_of_two()
            && self.words.is_aligned()
            && self.words.wrapping_add(count.div_ceil(BITS)).addr() == self.heads.addr();
        agree.then(|| self.words.addr()..self.words.addr().saturating_add(table_size(count)))
    }

    /// # Safety
    /// `size` is below the limit.
    #[inline]
    unsafe fn word(&self, size: usize) -> *mut u64 {
        // SAFETY: the table has a bit for every size below the limit.
        unsafe { self.words.add(size / GRANULE / BITS) }
    }

    /// The least size, at or above `size`, whose list is not empty; `usize::MAX` if there is none.
    #[inline]
    pub(super) fn least_from(&self, size: usize) -> usize {
        if size >= self.limit {
            return usize::MAX;
        }
        let list = size / GRANULE;
        // SAFETY: the size is below the limit.
        let near = unsafe { *self.word(size) } >> (list % BITS);
        if near != 0 {
            return size + near.trailing_zeros() as usize * GRANULE;
        }
        let later = self.summary & (!1 << (list / BITS));
        if later == 0 {
            return usize::MAX;
        }
        let first = later.trailing_zeros() as usize * BITS * GRANULE;
        // SAFETY: the summary has bits only for words of the table.
        first + unsafe { *self.word(first) }.trailing_zeros() as usize * GRANULE
    }

    /// The greatest size whose list is not empty.
    pub(super) fn greatest(&self) -> Option<usize> {
        let first = self.summary.checked_ilog2()? as usize * BITS * GRANULE;
        // SAFETY: the summary has bits only for words of the table.
        Some(first + unsafe { *self.word(first) }.checked_ilog2()? as usize * GRANULE)
    }

    /// The first link of the list for `size`, if there is one.
    #[inline]
    pub(super) fn head(&self, size: usize) -> Option<Link> {
        // SAFETY: the table has a head for every size below the limit.
        if size < self.limit { unsafe { *self.heads.add(size / GRANULE) } } else { None }
    }

    /// # Safety
    /// `block` is indexable, below the limit, in reach of `base` and in no index.
    #[inline]
    pub(super) unsafe fn push(&mut self, base: &Base, block: Free) {
        let (list, link) = (block.size() / GRANULE, base.link_to(block.links()));
        // SAFETY: the size is below the limit, and a head is a block of this list.
        unsafe {
            let old = self.heads.add(list).replace(Some(link));
            base.set(block.links(), NEXT, old);
            // With no old head, the write goes to the new head's own unused link: no branch.
            let second = select_unpredictable(old.is_some(), old, Some(link)).unwrap_unchecked();
            base.set(base.follow(second), PREVIOUS, Some(link));
            *self.word(block.size()) |= 1 << (list % BITS);
        }
        self.summary |= 1 << (list / BITS);
    }

    /// # Safety
    /// The list for `size` is not empty, and its links are from `base`.
    #[inline]
    pub(super) unsafe fn pop(&mut self, base: &Base, size: usize) -> Free {
        // SAFETY: the list has a head, which is a free block of this size.
        unsafe {
            let first = base.follow(self.heads.add(size / GRANULE).read().unwrap_unchecked());
            self.behead(size, base.get(first, NEXT));
            Free::at(first.start(), size)
        }
    }

    /// # Safety
    /// `size` is below the limit.
    #[inline]
    unsafe fn behead(&mut self, size: usize, next: Option<Link>) {
        let list = size / GRANULE;
        // SAFETY: the size is below the limit.
        let word = unsafe {
            *self.heads.add(list) = next;
            &mut *self.word(size)
        };
        *word ^= u64::from(next.is_none()) << (list % BITS);
        self.summary ^= u64::from(*word == 0) << (list / BITS);
    }

    /// # Safety
    /// `block` is in one of these lists, whose links are from `base`.
    #[inline]
    pub(super) unsafe fn unlink(&mut self, base: &Base, block: Free) {
        let links: Links = block.links();
        let (link, next) = (base.link_to(links), base.get(links, NEXT));
        // SAFETY: the block's size is below the limit. A block that is not the head has a true
        // `PREVIOUS` link, and every `NEXT` link is true.
        unsafe {
            if *self.heads.add(block.size() / GRANULE) == Some(link) {
                self.behead(block.size(), next);
            } else if let Some(previous) = base.get(links, PREVIOUS) {
                base.set(base.follow(previous), NEXT, next);
                let after = select_unpredictable(next.is_some(), next, Some(link)).unwrap_unchecked();
                base.set(base.follow(after), PREVIOUS, Some(previous));
            }
        }
    }

    /// Whether both bitmaps say what the heads say.
    pub(super) fn bitmaps_agree(&self) -> bool {
        let mut summary = 0;
        for first in (0..self.limit).step_by(BITS * GRANULE) {
            let is_filled = |bit: &usize| self.head(first + bit * GRANULE).is_some();
            let filled = (0..BITS).filter(is_filled).fold(0, |word, bit| word | 1 << bit);
            // SAFETY: `first` is below the limit.
            if filled != unsafe { *self.word(first) } {
                return false;
            }
            summary |= u64::from(filled != 0) << (first / GRANULE / BITS);
        }
        summary == self.summary && self.least_from(0) >= MIN_INDEXED
    }
}
