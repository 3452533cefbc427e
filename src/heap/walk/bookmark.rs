//! Places at which a walk can go on after the heap has changed.
//!
//! A border between blocks may vanish in a merge, but a used block stays until a call names it. So a bookmark
//! rests on the first used block that the walk has yet to give, and moves on when that is freed or resized.

use crate::heap::Heap;
use crate::heap::block::{Free, HEADER};
use crate::heap::segment::Segment;
use core::ptr::NonNull;

/// How many walks at once can keep their place.
const COUNT: usize = if cfg!(favours_size) { 1 } else { 4 };

#[derive(Clone, Copy)]
struct Bookmark {
    /// Whose it is. No walk has zero.
    ticket: usize,
    /// The payload of a used block, or zero for the end of the segment. Every used block from where the walk
    /// stopped to there was made or resized since.
    rest: usize,
}

pub(crate) struct Bookmarks {
    /// The one set last comes first.
    marks: [Bookmark; COUNT],
    /// [`move_off`](Self::move_off), once a walk has needed it. A program that never walks does not link it.
    mover: Option<unsafe fn(&mut Bookmarks, NonNull<u8>, &Heap)>,
}

impl Bookmarks {
    pub(crate) const NONE: Self = Bookmarks { marks: [Bookmark { ticket: 0, rest: 0 }; COUNT], mover: None };

    /// Notes that the walk with the `old` ticket, or zero, has come to `from`, a border in `segment`. Gives its new
    /// ticket. A walk with no bookmark takes the one that was set longest ago.
    pub(super) fn set(&mut self, old: usize, from: usize, segment: Segment) -> usize {
        let start = segment.free_at(from).map_or(from, Free::end);
        let rest = segment.block_at(start).map_or(0, |_| start + HEADER);
        // When the tickets have run out, there are no more bookmarks.
        let ticket = self.marks[0].ticket.saturating_add(1);
        let own = self.marks.iter().position(|mark| mark.ticket == old).unwrap_or(COUNT - 1);
        self.marks[..=own].rotate_right(1);
        self.marks[0] = Bookmark { ticket, rest };
        self.mover = self.marks.iter().any(|mark| mark.rest != 0).then_some(Self::move_off);
        ticket
    }

    /// The border at which the walk with `ticket`, which stopped at `from` in `segment`, goes on, if it is known.
    pub(super) fn resume(&self, ticket: usize, from: usize, segment: Segment) -> Option<usize> {
        let rest =
            self.marks.iter().find(|mark| mark.ticket == ticket && !matches!(ticket, 0 | usize::MAX))?.rest;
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
