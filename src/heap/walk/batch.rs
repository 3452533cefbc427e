//! A copy of a stretch of a heap's block map, for walking a shared heap outside its lock.

use super::bookmark::Bookmarks;
use crate::heap::Heap;
use crate::heap::block::{GRANULE, HEADER};
use crate::heap::segment::Segment;
use crate::support::block_info::Block;

/// A batch has the blocks that start within this many granules: 8 KiB.
const GRANULES: usize = 1024;
const BITS: usize = u32::BITS as usize;

/// Iterates over the blocks last copied. The default is empty, and lies before a heap's first block.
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
    /// The walk's bookmark. It is zero until the walk has seen the heap change, so a quiet one takes nobody's.
    ticket: usize,
}

impl Batch {
    /// Copies the blocks after those of the last copy, and tells whether there are any. A wrong `unchanged`
    /// gives wrong blocks. If the heap has changed and the walk has no bookmark, it costs O(blocks).
    pub(crate) fn advance(&mut self, heap: &Heap, bookmarks: &mut Bookmarks, unchanged: bool) -> bool {
        let (from, ticket) = (self.end, self.ticket);
        let found = Segment::sealed_chain(heap.first).find_map(|segment| {
            let blocks = Some(segment.blocks()).filter(|blocks| from < blocks.end)?;
            let search = || segment.walk().map(|(start, _)| start).find(|&start| start >= from);
            let start = match unchanged {
                _ if from <= blocks.start => blocks.start,
                true => from,
                false => bookmarks.resume(ticket, from, segment).or_else(search)?,
            };
            segment.block_at(start).map(|_| (segment, start))
        });
        let Some((segment, origin)) = found else { return false };
        *self =
            Batch { origin, offset: heap.offset_of(origin), next: origin, end: origin, ..Self::default() };
        let headers = segment.walk_from(origin).map(|(start, header)| ((start - origin) / GRANULE, header));
        for (granule, header) in headers.take_while(|&(granule, _)| granule < GRANULES) {
            self.starts[granule / BITS] |= 1 << (granule % BITS);
            self.free[granule / BITS] |= u32::from(header.is_free()) << (granule % BITS);
            self.end += header.size();
        }
        if ticket != 0 || !unchanged {
            self.ticket = bookmarks.set(ticket, self.end, segment);
        }
        true
    }

    /// Whether the last copy reached the end of the heap.
    pub(crate) fn ends(&self, heap: &Heap) -> bool {
        Segment::sealed_chain(heap.first).last().is_none_or(|last| last.blocks().end == self.end)
    }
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
