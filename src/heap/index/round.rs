//! Going through the free blocks from some size up, one at a time, so that a lock can be left between any two.

use super::Index;
use super::link::Link;
use super::zone::{HAS_ZONES, Zone};
use crate::heap::block::{Free, GRANULE};
use crate::support::config::HAS_INTERRUPTS;

impl Index {
    #[inline(always)]
    pub(super) fn has_cursor_on(&self, block: Free) -> bool {
        self.cursor
            .0
            .first()
            .is_some_and(|cursor| self.base.decode(cursor.map_or(0, Link::get)) == block.start())
    }

    /// Must come before the block that has the cursor is taken out.
    #[inline(always)]
    pub(super) fn move_cursor_off(&mut self, block: Free) {
        self.cursor.0 = [self.equal_after(block.links()); _];
    }
}

/// One pass over the free blocks, zone by zone and from the smallest up. It gives the first `depth` of each size.
pub(crate) struct Round {
    depth: usize,
    /// How many more it may give of the size at hand, and the next of them.
    left: usize,
    next: Option<Link>,
    /// Where the sizes that it has not begun start, and in which zone.
    least: usize,
    zone: [usize; HAS_ZONES as usize],
    /// The last block that the depth has kept from it.
    skipped: Option<Link>,
}

impl Round {
    #[inline(always)]
    pub(super) fn new(size: usize, depth: usize) -> Self {
        Round { depth, left: 0, next: None, least: size, zone: [0; _], skipped: None }
    }

    #[inline(always)]
    pub(super) fn depth(&self) -> usize {
        self.depth
    }

    /// Whether the depth has kept it from no block so far.
    #[inline(always)]
    pub(super) fn is_complete(&self) -> bool {
        self.skipped.is_none()
    }

    /// Whether the next block takes a search, for which a device needs a new hold of the lock.
    #[inline(always)]
    pub(super) fn fills_a_step(&self) -> bool {
        HAS_INTERRUPTS && (self.next.is_none() || self.left == 0)
    }

    /// Whether the last block was the first of its size.
    #[inline(always)]
    pub(super) fn has_begun_a_size(&self) -> bool {
        self.left == self.depth - 1
    }

    /// Gives the whole depth again, counted from the last block.
    #[inline(always)]
    pub(super) fn go_deeper(&mut self) {
        self.left = self.depth - 1;
    }

    /// Leaves out the other blocks of the size at hand.
    #[inline(always)]
    pub(super) fn end_size(&mut self) {
        self.next = None;
    }

    /// The next block. `size` is the one that the round began with. O(log n).
    #[inline(always)]
    pub(super) fn next(&mut self, home: &Zone, size: usize) -> Option<Free> {
        loop {
            let number = self.zone();
            let index = home.nth(number);
            if let Some(block) = self.next_in(index) {
                (self.next, self.left) = (index.equal_after(block.links()), self.left - 1);
                return Some(block);
            }
            if home.is_alone() || number + 1 == home.indexes().count() {
                return None;
            }
            (self.zone, self.least, self.next) = ([number + 1; _], size, None);
        }
    }

    #[inline(always)]
    fn next_in(&mut self, index: &Index) -> Option<Free> {
        match self.next {
            Some(next) if self.left != 0 => return index.admitted(index.follow(next)),
            Some(_) => self.skipped = self.next,
            None => {}
        }
        let first = index.best(self.least)?;
        (self.least, self.left) = (first.size() + GRANULE, self.depth);
        Some(first)
    }

    #[inline(always)]
    fn zone(&self) -> usize {
        self.zone.first().copied().unwrap_or(0)
    }

    /// Leaves the round's place with the index, before other calls use the heap.
    #[inline(always)]
    pub(crate) fn pause(&self, home: &mut Zone) {
        let middle = home.nth(self.zone()).base.middle();
        home.index_for(middle).cursor.0 = [self.next; _];
    }

    /// Takes the place back. A round that has not begun has none.
    #[inline(always)]
    pub(crate) fn resume(&mut self, home: &Zone) {
        if let Some(&cursor) = home.nth(self.zone()).cursor.0.first() {
            self.next = if HAS_ZONES { self.next.and(cursor) } else { cursor };
        }
    }
}
