//! Places at which a walk can go on after the heap has changed.
//!
//! A border between blocks may vanish in a merge, but a used block stays until a call names it. So a bookmark
//! rests on the first used block that the walk has yet to give, and moves on when that is freed or resized.

use crate::heap::Heap;
use crate::heap::block::{Free, HEADER};
use crate::heap::segment::Segment;
use core::ptr::NonNull;

/// How many walks at once can keep their place.
const COUNT: usize = if cfg!(any(favours_size, target_os = "none")) { 1 } else { 4 };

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
}

impl Bookmarks {
    pub(crate) const NONE: Self = Bookmarks { marks: [Bookmark { ticket: 0, rest: 0 }; COUNT] };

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
        ticket
    }

    /// The border at which the walk with `ticket`, which stopped at `from` in `segment`, goes on, if it is known.
    pub(super) fn resume(&self, ticket: usize, from: usize, segment: Segment) -> Option<usize> {
        let rest =
            self.marks.iter().find(|mark| mark.ticket == ticket && !matches!(ticket, 0 | usize::MAX))?.rest;
        let start = if rest == 0 { segment.blocks().end } else { rest - HEADER };
        Some(segment.free_before(start).map(Free::start).filter(|&free| free >= from).unwrap_or(start))
    }

    /// Whether a call that names a block may have to move a bookmark.
    pub(crate) fn rest_on_blocks(&self) -> bool {
        self.marks.iter().any(|mark| mark.rest != 0)
    }

    /// Moves any bookmark off `block`, which is about to be freed, resized or moved.
    ///
    /// # Safety
    /// `block` is a block of `heap`.
    pub(crate) unsafe fn move_off(&mut self, block: NonNull<u8>, heap: &Heap) {
        for mark in self.marks.iter_mut().filter(|mark| mark.rest == block.addr().get()) {
            // SAFETY: the caller guarantees that `block` is a block of `heap`. The next call reports any misuse.
            mark.rest = unsafe { heap.identify(block, None) }.map_or(0, |(used, _)| used.next_used_payload());
        }
    }
}
