//! An arena's free blocks, by length: a list for each length under 1 KiB, and 32 lists for each doubling above.
//!
//! So a search finds the best fit to within a thirty-second, in a bounded time. The block freed last comes first.

use super::block::{Block, Field, GRAIN, Header};
use super::hardened;
use crate::hosted::chunks::chunk::CHUNK;
use core::ops::Range;

const STEP_BITS: u32 = 5;
pub(crate) const LISTS: usize = list_of(CHUNK - 1) + 1;
const BITS: usize = u64::BITS as usize;
/// The blocks that a search looks at before it turns to those that must fit. Each may miss the processor's cache, so
/// this bounds a search to about a microsecond.
pub(crate) const PROBES: usize = 12;

/// `len` is at most [`CHUNK`]. The exponent and the first bits of a float are its doubling and its step, and on many
/// processors they are quicker to get than a logarithm. No multiple of the grain is rounded.
#[inline(always)]
pub(crate) const fn list_of(len: usize) -> usize {
    const fn steps(grains: usize) -> usize {
        ((grains as i32 as f32).to_bits() >> (f32::MANTISSA_DIGITS - 1 - STEP_BITS)) as usize
    }
    let (grains, exact) = (len / GRAIN, 1 << STEP_BITS);
    if grains < exact { grains } else { steps(grains) - steps(exact) + exact }
}

/// All zeros is an empty index.
///
/// Invariants: every free block but a sliver is in the list for its length, and in no other. Links are mutual, and a
/// head has no previous block. A bit of `filled` is set just if its list has a head, and one of `summary` just if its
/// word is not zero.
#[repr(C)]
pub(crate) struct Index {
    /// The free blocks and the bytes of their spans, slivers included.
    pub(crate) blocks: usize,
    pub(crate) bytes: usize,
    /// A bit for each word of `filled` that is not zero.
    summary: u64,
    /// A bit for each list that has a block.
    filled: [u64; LISTS.div_ceil(BITS)],
    pub(crate) heads: [usize; LISTS],
}

impl Index {
    /// Makes `span` a free block. The header after it is the caller's to change.
    ///
    /// # Safety
    /// `span` is in a chunk of this arena, lies between blocks that are not free, and is nobody's. The pages of its
    /// fields are taken.
    #[inline(always)]
    pub(super) unsafe fn insert(&mut self, span: Range<usize>) {
        let len = span.end - span.start;
        // SAFETY: the caller guarantees that the span is unused and its fields committed. A head is a free block.
        unsafe {
            let block = Block::at(span.start);
            block.make_free(len);
            (self.blocks, self.bytes) = (self.blocks + 1, self.bytes + len);
            if len > GRAIN {
                let list = list_of(len % CHUNK);
                let next = core::mem::replace(&mut self.heads[list], span.start);
                debug_assert!(next != span.start && (next != 0) == (self.first_filled(list) == Some(list)));
                block.set(Field::Next, next);
                block.set(Field::Previous, 0);
                if next == 0 {
                    self.filled[list / BITS] |= 1 << (list % BITS);
                    self.summary |= 1 << (list / BITS);
                } else {
                    relink(Block::at(next), Field::Previous, span.start);
                }
            }
            hardened::seal(block);
        }
    }

    /// Takes a free block out, and gives its span.
    ///
    /// # Safety
    /// `block` is a free block of this arena.
    #[inline(always)]
    pub(super) unsafe fn remove(&mut self, block: Block) -> Range<usize> {
        hardened::expect_sealed(block);
        let len = block.header().len();
        debug_assert!(block.header() == Header::free(len) && len <= self.bytes);
        (self.blocks, self.bytes) = (self.blocks - 1, self.bytes - len);
        if len > GRAIN {
            let (next, previous) = (block.get(Field::Next), block.get(Field::Previous));
            // SAFETY: a link leads to a free block.
            unsafe {
                debug_assert!((previous == 0) == (self.heads[list_of(len)] == block.address()));
                if next != 0 {
                    relink(Block::at(next), Field::Previous, previous);
                }
                if previous != 0 {
                    relink(Block::at(previous), Field::Next, next);
                } else {
                    self.set_head(list_of(len), next);
                }
            }
        }
        block.address()..block.address() + len
    }

    #[inline(always)]
    fn set_head(&mut self, list: usize, head: usize) {
        self.heads[list] = head;
        let word = &mut self.filled[list / BITS];
        *word &= !(u64::from(head == 0) << (list % BITS));
        self.summary &= !(u64::from(*word == 0) << (list / BITS));
    }

    /// The first list from `list` on that has a block.
    #[inline(always)]
    pub(crate) fn first_filled(&self, list: usize) -> Option<usize> {
        let bits = self.filled.get(list / BITS)? >> (list % BITS);
        if bits != 0 {
            return Some(list + bits.trailing_zeros() as usize);
        }
        let word = list / BITS + 1 + (self.summary >> (list / BITS + 1)).trailing_zeros() as usize;
        Some(word * BITS + self.filled.get(word)?.trailing_zeros() as usize)
    }

    #[inline(always)]
    fn list(&self, list: usize) -> impl Iterator<Item = Block> {
        // SAFETY: a head or a link leads to a free block, and the index is borrowed.
        let block = |address: usize| (address != 0).then(|| unsafe { Block::at(address) });
        let mut next = block(self.heads.get(list).copied().unwrap_or(0));
        core::iter::from_fn(move || {
            next.inspect(|&hole| {
                hardened::expect_sealed(hole);
                next = block(hole.get(Field::Next));
            })
        })
    }

    /// The free block at `address`, if it is among the first few of `list`.
    pub(super) fn find_listed(&self, list: usize, address: usize) -> Option<Block> {
        self.list(list).take(PROBES).find(|hole| hole.address() == address)
    }

    /// What [`find`](Self::find) gives, if that is the first block that it looks at.
    #[inline(always)]
    pub(super) fn first_fit(&self, len: usize, align: usize) -> Option<(Block, usize)> {
        let hole = self.list(self.first_filled(list_of(len))?).next()?;
        let start = (hole.address() + (align - 1)) & !(align - 1);
        (start + len <= hole.span().end).then_some((hole, start))
    }

    /// The best free block for a span of `len` bytes at `align`, and where the span would start in it. It looks at
    /// `probes` blocks that may be too short, and at one more.
    pub(super) fn find(&self, len: usize, align: usize, mut probes: usize) -> Option<(Block, usize)> {
        let mut list = list_of(len);
        loop {
            list = self.first_filled(list)?;
            for hole in self.list(list) {
                let start = (hole.address() + (align - 1)) & !(align - 1);
                if start + len <= hole.span().end {
                    return Some((hole, start));
                }
                // Half of the probes are kept for later lists.
                probes = probes.saturating_sub(1);
                if probes <= PROBES / 2 {
                    break;
                }
            }
            list = if probes > 0 {
                list
            } else {
                list.max(list_of((len + align.saturating_sub(GRAIN)).min(CHUNK)))
            } + 1;
        }
    }

    /// The list of the longest blocks, if there is any block.
    pub(crate) fn last_filled(&self) -> Option<usize> {
        let word = self.summary.checked_ilog2()? as usize;
        Some(word * BITS + self.filled.get(word)?.checked_ilog2()? as usize)
    }
}

#[inline(always)]
fn relink(block: Block, field: Field, link: usize) {
    hardened::expect_sealed(block);
    block.set(field, link);
    hardened::seal(block);
}
