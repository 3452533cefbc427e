//! The slabs' part in compaction. Blocks move from sparse slabs into the lowest of their class that has room, which needs no
//! more memory. A *lone* slab, with free memory on both sides, keeps a page on each side too. So its blocks move even if it is
//! full, as do those that are in no whole slab. Where the class has no room for these, they fill new slabs that lie side by side.

use super::bins::Bins;
use super::slab::{Cut, Slab};
use crate::hosted::arena::block::Block;
use crate::hosted::arena::heap::{Arena, Terms};
use crate::hosted::chunks::chunk::{CHUNK, Chunk, SLAB, Tag};
use crate::hosted::common::budget::Listing;
use crate::hosted::common::grant::Slot;
use crate::hosted::common::size_class::Class;
use core::sync::atomic::Ordering::Relaxed;

/// The most tags that one call looks at: a chunk's, which takes some microseconds.
const MAX_TAGS: usize = CHUNK / SLAB;

/// Whether the slab at `start` has a free block on each side. With no lock, it is a hint.
///
/// # Safety
/// A slab starts there, and cannot go meanwhile.
#[inline]
unsafe fn has_free_neighbours(start: usize) -> bool {
    // SAFETY: the caller guarantees the slab, and both headers lie in its chunk's table.
    unsafe { Block::at(start).header().is_after_free() && Block::at(start + SLAB).header().is_free() }
}

/// # Safety
/// A whole slab of `arena` starts at `start`.
pub(crate) unsafe fn is_lone(arena: &Arena, start: usize) -> bool {
    // SAFETY: the caller guarantees the slab, and the arena is borrowed.
    unsafe {
        has_free_neighbours(start) && arena.is_worth_compacting() && arena.is_isolated(start..start + SLAB)
    }
}

/// Whether the place at `start` has a whole slab of `class` with a free block.
///
/// # Safety
/// It is in `chunk`, whose arena's lock is held.
unsafe fn has_room(chunk: Chunk, start: usize, class: Class) -> bool {
    let tag = chunk.tag(start);
    // SAFETY: the arena's lock keeps the tag's slab, and its bitmap needs no other.
    tag.label().class() == Some(class) && unsafe { Slab::of(chunk, tag) }.has_free(Cut::of(class), 1)
}

/// The start of the lowest slab of `class` in `arena` that has room, is not lone and is below `bound`, if the search gets to one.
fn lowest_with_room(arena: &mut Arena, class: Class, bound: usize) -> Option<usize> {
    let (mut from, mut tags) = (arena.packing.of(class).full_below, MAX_TAGS);
    // A slab at the bound has room. If that is among those that were full, more blocks have been freed since.
    from = if bound < from { 0 } else { from };
    let found = loop {
        let Some(state) = arena.chunk_from(from / CHUNK * CHUNK, Listing::Plain) else {
            from = 0;
            break None;
        };
        from = from.max(state.room.start / SLAB * SLAB).min(bound);
        let end = state.top.min(bound).min(from.saturating_add(tags * SLAB));
        // SAFETY: the places are below the top of a chunk of the arena, which is borrowed.
        let is_wanted =
            |&start: &usize| unsafe { has_room(state.chunk, start, class) && !is_lone(arena, start) };
        if let Some(start) = (from..end).step_by(SLAB).find(is_wanted) {
            from = start;
            break Some(start);
        }
        tags = tags.saturating_sub(end.saturating_sub(from).div_ceil(SLAB).max(1));
        from = if end == state.top { state.chunk.start().saturating_add(CHUNK).min(bound) } else { end };
        if tags == 0 || from == bound {
            break None;
        }
    };
    arena.packing.of(class).full_below = from;
    found
}

impl Bins {
    /// Whether the slab of a block may be lone, or is sparse: it has an eighth free, and its bin enough free blocks to do
    /// without a slab. It needs no lock.
    ///
    /// # Safety
    /// `address` is the caller's block in `chunk`, and `tag` is or was that of its whole slab of `class`.
    #[inline]
    pub(crate) unsafe fn may_gain_by_moving(
        &self,
        (chunk, address): (Chunk, usize),
        tag: Tag,
        class: Class,
    ) -> bool {
        let cut = Cut::of(class);
        // SAFETY: the caller's block keeps the slab, and its bitmap needs no lock.
        unsafe {
            let is_sparse = self.bin(tag.shard(), class).free.load(Relaxed) >= cut.blocks()
                && Slab::of(chunk, tag).has_free(cut, cut.blocks() / 8);
            is_sparse || has_free_neighbours(address / SLAB * SLAB)
        }
    }

    /// A block of the slab at `start`, unless that is full or its bin is busy.
    ///
    /// # Safety
    /// A whole slab of `class` starts there, and its arena's lock is held.
    unsafe fn take_at(&self, start: usize, class: Class) -> Option<usize> {
        // SAFETY: the caller guarantees the slab, and its arena's lock keeps it whole. The handle is used under its bin's.
        let (slab, tag) = unsafe {
            (Slab::of(Chunk::around(start), Chunk::around(start).tag(start)), Chunk::around(start).tag(start))
        };
        let (bin, slot) = (self.bin(tag.shard(), class), [Slot::new(0)]);
        // The arena's lock comes after the bin's in the order, so that is only tried.
        let mut ring = bin.ring.try_lock().filter(|_| slab.free_count() > 0)?;
        ring.head = Some(slab);
        (bin.take(&mut ring, Cut::of(class), &slot) == 0).then(|| slot[0].load(Relaxed))
    }

    /// A block of the small `class`, from the lowest slab of `arena` that has one and starts below `bound`.
    pub(crate) fn take_lowest(&self, arena: &mut Arena, class: Class, bound: usize) -> Option<usize> {
        // SAFETY: the search has found such a slab, and the arena is still borrowed.
        lowest_with_room(arena, class, bound).and_then(|start| unsafe { self.take_at(start, class) })
    }

    /// A block of the small `class` from `arena`, which may get a new slab for the bin of `shard`.
    pub(crate) fn take_packed(
        &self,
        (arena, shard): (&mut Arena, usize),
        class: Class,
        terms: Terms,
    ) -> Option<usize> {
        let newest = arena.packing.of(class).newest;
        let state = arena
            .chunk_from(newest / CHUNK * CHUNK, Listing::Plain)
            .filter(|it| (it.room.start..it.top).contains(&newest));
        // SAFETY: the place is below the top of a chunk of the arena, which is borrowed. A new span is the caller's, and becomes a
        // slab under its bin's lock.
        unsafe {
            if state.is_some_and(|state| has_room(state.chunk, newest, class)) {
                return self.take_at(newest, class);
            }
            if let Some(block) = self.take_lowest(arena, class, usize::MAX) {
                return Some(block);
            }
            let (bin, cut, slot) = (self.bin(shard, class), Cut::of(class), [Slot::new(0)]);
            let (mut ring, start) = (bin.ring.try_lock()?, arena.take_packed_slab(terms)?);
            bin.add(&mut ring, cut, Slab::create(arena, start, class, shard));
            arena.packing.of(class).newest = start;
            (bin.take(&mut ring, cut, &slot) == 0).then(|| slot[0].load(Relaxed))
        }
    }
}
