//! Places at which a walk can go on after the heap has changed.
//!
//! A border between blocks may vanish in a merge, but a used block stays until a call names it. So a bookmark
//! rests on the first used block that the walk has yet to give, and moves on when that is freed or resized.

use crate::heap::Heap;
use crate::heap::block::{HEADER, Header};
use crate::heap::segment::Segment;
use core::mem;
use core::ptr::NonNull;

/// How many walks at once can keep their place. A device has one for its main loop, and one for an interrupt handler.
const COUNT: usize = if cfg!(any(favours_size, target_os = "none")) { 2 } else { 4 };

#[derive(Clone, Copy)]
struct Bookmark {
    /// The border at which the walk stopped, which is how it finds its bookmark. It is zero in one that is not in use.
    border: usize,
    /// The payload of a used block, or zero for the end of the segment. Every used block from the border to there was made
    /// or resized since.
    rest: usize,
}

pub(crate) struct Bookmarks {
    /// The one set last comes first, and those in use come before the others.
    marks: [Bookmark; COUNT],
}

impl Bookmarks {
    const UNUSED: Bookmark = Bookmark { border: 0, rest: 0 };
    pub(crate) const NONE: Self = Bookmarks { marks: [Self::UNUSED; COUNT] };

    /// Notes that a walk has stopped at `border` in `segment`. If all are in use, it takes the one that was set longest ago.
    pub(super) fn set(&mut self, border: usize, segment: Segment) {
        let start =
            segment.block_at(border).filter(|header| header.is_free()).map_or(0, Header::size) + border;
        let new = Bookmark { border, rest: if start < segment.blocks().end { start + HEADER } else { 0 } };
        let mut moving = new;
        for mark in &mut self.marks {
            // Any walk may take an earlier one at the same border for its own, so that must be as new.
            moving = mem::replace(mark, if moving.border == border { new } else { moving });
        }
    }

    /// Takes out a bookmark at `border`, and gives where it rests.
    pub(super) fn take(&mut self, border: usize) -> Option<usize> {
        let own = self.marks.iter().position(|mark| mark.border == border && border != 0)?;
        let mut moving = Self::UNUSED;
        self.marks[own..].iter_mut().rev().for_each(|mark| moving = mem::replace(mark, moving));
        Some(moving.rest)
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
