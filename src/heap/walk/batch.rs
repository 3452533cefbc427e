//! A copy of a stretch of a heap's block map, for walking a shared heap outside its lock.

use super::bookmark::Bookmarks;
use super::steps::{Stride, Walk};
use crate::heap::Heap;
use crate::heap::block::{GRANULE, HEADER};
use crate::heap::segment::BLOCKS_IN_A_STEP;
use crate::support::block_info::Block;

/// A batch has the blocks that start within this many granules: 8 KiB.
const GRANULES: usize = 1024;
const BITS: usize = u32::BITS as usize;

/// Iterates over the blocks that were copied to it, which lie end to end. The default is empty.
#[derive(Clone, Default)]
pub(crate) struct Batch {
    /// A bit for each granule at which a block starts, and another if that block is free.
    starts: [u32; GRANULES / BITS],
    free: [u32; GRANULES / BITS],
    /// The first block's start, and its offset.
    origin: usize,
    offset: usize,
    /// The start of the next block to give.
    next: usize,
    /// Where the last block ends.
    end: usize,
}

impl Batch {
    /// Copies some more of the blocks that `walk` comes to, and tells whether that was all for this batch.
    pub(crate) fn fill(
        &mut self,
        walk: &mut Walk,
        heap: &Heap,
        bookmarks: &mut Bookmarks,
        is_unchanged: bool,
    ) -> Filled {
        let mut is_full = false;
        let stride = walk.step(heap, bookmarks, (is_unchanged, BLOCKS_IN_A_STEP), |place| {
            if self.end == 0 {
                (self.origin, self.offset) = (place.start, place.block().offset);
                (self.next, self.end) = (place.start, place.start);
            }
            let (granule, block) = ((place.start - self.origin) / GRANULE, place.block());
            is_full = place.start != self.end || granule >= GRANULES;
            if !is_full {
                self.starts[granule / BITS] |= 1 << (granule % BITS);
                self.free[granule / BITS] |= u32::from(block.is_free) << (granule % BITS);
                self.end += HEADER + block.size;
            }
            !is_full
        });
        match stride {
            Stride::Finished | Stride::BadRecord(_) => Filled::ToTheEnd,
            _ if is_full => Filled::Full,
            _ => Filled::Partly,
        }
    }
}

/// How far a step has brought a batch.
#[derive(PartialEq)]
pub(crate) enum Filled {
    Partly,
    Full,
    /// It has the heap's last block.
    ToTheEnd,
}

impl Iterator for Batch {
    type Item = Block;

    fn next(&mut self) -> Option<Block> {
        let start = Some(self.next).filter(|&start| start < self.end)?;
        let is_set = |bits: &[u32], granule: usize| bits[granule / BITS] >> (granule % BITS) & 1 != 0;
        let granule = (start - self.origin) / GRANULE;
        let following = (granule + 1..GRANULES).find(|&granule| is_set(&self.starts, granule));
        self.next = following.map_or(self.end, |granule| self.origin + granule * GRANULE);
        debug_assert!(start % GRANULE == HEADER);
        Some(Block::at(
            start,
            self.offset + (start - self.origin),
            self.next - start,
            is_set(&self.free, granule),
        ))
    }
}
