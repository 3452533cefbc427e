//! A walk over a heap's blocks in steps, between which a lock can be left and the heap may change.
//!
//! The blocks that it gives never overlap, and include every used block that no call named meanwhile.

use super::bookmark::Bookmarks;
use crate::heap::Heap;
use crate::heap::block::{Free, HEADER, Header};
use crate::heap::segment::Segment;
use crate::support::block_info::Block;

/// A block that a walk has come to.
pub(crate) struct Place {
    pub(crate) segment: Segment,
    pub(crate) start: usize,
    header: Header,
    /// The size of the segments before.
    passed: usize,
}

impl Place {
    pub(super) fn block(&self) -> Block {
        let offset = self.passed + (self.start - self.segment.bytes().start);
        Block::at(self.start, offset, self.header.size(), self.header.is_free())
    }
}

/// How a step ended.
pub(crate) enum Stride {
    Unfinished,
    Finished,
    /// The walk cannot go on.
    BadRecord(Segment),
    /// The walk can go on, with the next segment.
    BadHeader(Segment, usize),
}

/// The default lies before a heap's first block.
#[derive(Clone, Default)]
pub(crate) struct Walk {
    /// Where the blocks that it has given end.
    given: usize,
    /// The border that it has come to. That is an earlier one while it looks for a place that it has lost.
    border: usize,
    /// How often it has lost its place since it last gave a block. Each time doubles its steps, so that it gets through.
    setbacks: u32,
    /// A footer that should have led it back to a free block, and did not. It has gone on without that block.
    pub(crate) bad_footer: Option<usize>,
}

impl Walk {
    /// Shows `visit` the next blocks, `most` of them at most, until it refuses one. A wrong `is_unchanged` gives wrong blocks.
    #[inline]
    pub(crate) fn step(
        &mut self,
        heap: &Heap,
        bookmarks: &mut Bookmarks,
        (is_unchanged, most): (bool, usize),
        mut visit: impl FnMut(&Place) -> bool,
    ) -> Stride {
        let (rest, mut passed) = (bookmarks.take(self.border), 0);
        let mut left = most.saturating_mul(1 << self.setbacks);
        for segment in Segment::chain(heap.first) {
            // The records below what has been given were verified by earlier steps.
            if segment.address() >= self.given && !segment.is_sealed() {
                return Stride::BadRecord(segment);
            }
            let blocks = segment.blocks();
            if self.given <= blocks.start {
                self.border = blocks.start;
            } else if self.given < blocks.end && !is_unchanged {
                self.find_place(segment, rest);
            }
            while self.given < blocks.end && self.border < blocks.end {
                let start = self.border;
                let Some(header) = segment.block_at(start) else {
                    (self.border, self.given) = (blocks.end, blocks.end);
                    return Stride::BadHeader(segment, start);
                };
                if left == 0 || (start >= self.given && !visit(&Place { segment, start, header, passed })) {
                    bookmarks.set(start, segment);
                    return Stride::Unfinished;
                }
                (self.border, left) = (start + header.size(), left - 1);
                if self.border > self.given {
                    (self.given, self.setbacks) = (self.border, 0);
                }
            }
            passed += segment.bytes().len();
        }
        Stride::Finished
    }

    /// Finds a border to go on from, in a heap that has changed. `rest` is what the walk's bookmark had, if it still had one.
    fn find_place(&mut self, segment: Segment, rest: Option<usize>) {
        let start = rest.map(|rest| if rest == 0 { segment.blocks().end } else { rest - HEADER });
        if let Some((start, header)) = start.and_then(|start| Some((start, segment.header_at(start)?))) {
            let before = segment.free_before(start).map(Free::start);
            if header.previous_is_free() && before.is_none() {
                self.bad_footer = Some(start - HEADER);
            }
            self.border = before.filter(|&free| free >= self.border).unwrap_or(start);
            return;
        }
        self.setbacks = (self.setbacks + u32::from(self.border <= self.given)).min(usize::BITS - 1);
        self.border = segment.blocks().start;
    }

    /// Gives up the walk's bookmark.
    pub(crate) fn leave(&self, bookmarks: &mut Bookmarks) {
        bookmarks.take(self.border);
    }
}
