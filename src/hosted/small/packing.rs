//! The slabs' part in compaction. Blocks move from sparse slabs into the lowest of their class that has room. So the full slabs
//! end up side by side, and no memory is needed on the way.

use super::bins::Bins;
use super::slab::{Cut, Slab};
use crate::hosted::arena::heap::{Arena, Terms};
use crate::hosted::chunks::chunk::{CHUNK, Chunk, SLAB, Tag};
use crate::hosted::common::budget::Listing;
use crate::hosted::common::grant::Slot;
use crate::hosted::common::size_class::Class;
use core::sync::atomic::Ordering::Relaxed;

/// The most tags that one call looks at: a chunk's, which takes some microseconds.
const MAX_TAGS: usize = CHUNK / SLAB;

/// The lowest slab of `class` in `arena` that has a free block and starts below `bound`, if the search gets to one.
fn lowest_with_room(arena: &mut Arena, class: Class, bound: usize) -> Option<(Chunk, Tag)> {
    let (cut, mut tags) = (Cut::of(class), MAX_TAGS);
    let mut from = arena.packing.full_below[class.index() % arena.packing.full_below.len()];
    // A slab at the bound has free blocks. If that is among those that were full, more have been freed since.
    from = if bound < from { 0 } else { from };
    let found = loop {
        let Some(state) = arena.chunk_from(from / CHUNK * CHUNK, Listing::Plain) else {
            from = 0;
            break None;
        };
        from = from.max(state.room.start / SLAB * SLAB).min(bound);
        let (chunk, end) = (state.chunk, state.top.min(bound).min(from.saturating_add(tags * SLAB)));
        // SAFETY: the arena's lock keeps each tag's slab, and its bitmap needs no other.
        let has_room =
            |tag: Tag| tag.label().class() == Some(class) && unsafe { Slab::of(chunk, tag) }.has_free(cut, 1);
        if let Some(place) = (from..end).step_by(SLAB).find(|&place| has_room(chunk.tag(place))) {
            from = place;
            break Some((chunk, chunk.tag(place)));
        }
        tags = tags.saturating_sub(end.saturating_sub(from).div_ceil(SLAB).max(1));
        from = if end == state.top { chunk.start().saturating_add(CHUNK).min(bound) } else { end };
        if tags == 0 || from == bound {
            break None;
        }
    };
    arena.packing.full_below[class.index() % arena.packing.full_below.len()] = from;
    found
}

impl Bins {
    /// Whether the slab of a block has an eighth free, and its bin enough free blocks to do without a slab. It needs no lock.
    ///
    /// # Safety
    /// `tag` is that of a whole slab of `class` in `chunk`, which has a block that is the caller's.
    #[inline]
    pub(crate) unsafe fn is_sparse(&self, chunk: Chunk, tag: Tag, class: Class) -> bool {
        let cut = Cut::of(class);
        // SAFETY: the caller's block keeps the slab, and its bitmap needs no lock.
        self.bin(tag.shard(), class).free.load(Relaxed) >= cut.blocks()
            && unsafe { Slab::of(chunk, tag) }.has_free(cut, cut.blocks() / 8)
    }

    /// A block of the small `class`, from the lowest slab of `arena` that has one and starts below `bound`.
    pub(crate) fn take_lowest(&self, arena: &mut Arena, class: Class, bound: usize) -> Option<usize> {
        let (chunk, tag) = lowest_with_room(arena, class, bound)?;
        let (bin, slot) = (self.bin(tag.shard(), class), [Slot::new(0)]);
        // The arena's lock comes after the bin's in the order, so that is only tried.
        let mut ring = bin.ring.try_lock()?;
        // SAFETY: the arena's lock has kept the slab whole, and now its bin's lock is held.
        let slab = Some(unsafe { Slab::of(chunk, tag) }).filter(|slab| slab.free_count() > 0)?;
        ring.head = Some(slab);
        (bin.take(&mut ring, Cut::of(class), &slot) == 0).then(|| slot[0].load(Relaxed))
    }

    /// A block of the small `class`, for one that is in no whole slab: from any slab of the `arena` of `shard`, or a new one.
    pub(crate) fn take_packed(
        &self,
        (arena, shard): (&mut Arena, usize),
        class: Class,
        terms: Terms,
    ) -> Option<usize> {
        let (bin, cut, slot) = (self.bin(shard, class), Cut::of(class), [Slot::new(0)]);
        if let Some(block) =
            (bin.free.load(Relaxed) > 0).then(|| self.take_lowest(arena, class, usize::MAX)).flatten()
        {
            return Some(block);
        }
        let mut ring = bin.ring.try_lock()?;
        if ring.head.is_none() {
            let start = arena.take_packed_slab(terms)?;
            // SAFETY: the span is new, and the bin's lock is held.
            bin.add(&mut ring, cut, unsafe { Slab::create(arena, start, class, shard) });
            arena.packing.full_below[class.index() % arena.packing.full_below.len()] = start;
        }
        (bin.take(&mut ring, cut, &slot) == 0).then(|| slot[0].load(Relaxed))
    }
}
