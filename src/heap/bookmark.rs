//! Places at which a walk can go on after the heap has changed.
//!
//! A border between blocks may vanish in a merge, but a used block stays until a call names it. So a bookmark
//! rests on the first used block that the walk has yet to give, and moves on when that is freed or resized.

use super::Heap;
use super::block::{Free, HEADER};
use super::segment::Segment;
use core::ptr::NonNull;

/// How many walks at once can keep their place.
const COUNT: usize = if cfg!(favours_size) { 1 } else { 4 };

#[derive(Clone, Copy)]
struct Bookmark {
    /// Where the walk stopped.
    from: usize,
    /// The payload of a used block, or zero for the end of the segment. Every used block from `from` to there
    /// was made or resized since.
    rest: usize,
}

pub(crate) struct Bookmarks {
    marks: [Bookmark; COUNT],
    /// [`move_off`](Self::move_off), once a walk has needed it. A program that never walks does not link it.
    mover: Option<unsafe fn(&mut Bookmarks, NonNull<u8>, &Heap)>,
}

impl Bookmarks {
    pub(crate) const NONE: Self = Bookmarks { marks: [Bookmark { from: 0, rest: 0 }; COUNT], mover: None };

    /// Notes that a walk which had stopped at `old` has come to `from`, a border in `segment`.
    pub(super) fn set(&mut self, old: usize, from: usize, segment: Segment) {
        let start = segment.free_at(from).map_or(from, Free::end);
        let rest = segment.block_at(start).map_or(0, |_| start + HEADER);
        // Failing its own, it takes the one that is the cheapest to find again.
        let slot = self.marks.iter_mut().min_by_key(|mark| (mark.from != from, mark.from != old, mark.from));
        slot.into_iter().for_each(|slot| *slot = Bookmark { from, rest });
        self.mover = self.marks.iter().any(|mark| mark.rest != 0).then_some(Self::move_off);
    }

    /// The border at which a walk that stopped at `from`, in `segment`, goes on, if it is known.
    pub(super) fn resume(&self, from: usize, segment: Segment) -> Option<usize> {
        let rest = self.marks.iter().find(|mark| mark.from == from)?.rest;
        let start = if rest == 0 { segment.blocks().end } else { rest - HEADER };
        Some(segment.free_before(start).map(Free::start).filter(|&free| free >= from).unwrap_or(start))
    }

    /// Moves any bookmark off `block`, which is about to be freed, resized or moved.
    ///
    /// # Safety
    /// `block` is a block of `heap`.
    #[inline(always)]
    pub(crate) unsafe fn leave(&mut self, block: NonNull<u8>, heap: &Heap) {
        if let Some(mover) = self.mover {
            // SAFETY: the caller's promise.
            unsafe { mover(self, block, heap) };
        }
    }

    /// # Safety
    /// As for [`leave`](Self::leave).
    unsafe fn move_off(&mut self, block: NonNull<u8>, heap: &Heap) {
        for mark in self.marks.iter_mut().filter(|mark| mark.rest == block.addr().get()) {
            // SAFETY: the caller's promise. The call that follows reports any misuse.
            mark.rest = unsafe { heap.identify(block, None) }.map_or(0, |(used, _)| used.next_used_payload());
        }
    }
}
