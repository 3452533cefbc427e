//! The last resort of an aligned request: no free block has room for any padding, but one may lie just right.
//!
//! Only trying the holes one by one can find it. So that a run of such requests does not try the same blocks again
//! and again, those that one passes over are marked and go behind the others of their size, where the next looks
//! last.

use super::zone::Zone;
use super::{Index, out_of_line};
use crate::heap::block::Free;
use core::iter;

/// A search of up to this many steps leaves no marks: it is cheap to repeat, and what it passed was freed lately,
/// so it may be just what a request of another kind is about to look for.
const SHORT: usize = 32;

/// One search over the blocks that are large enough for a request.
struct Search {
    size: usize,
    align: usize,
    skips_passed: bool,
    /// If so, a search that skips passed blocks adds those that it tries to them. One that does not goes to
    /// the end, and takes every mark off.
    marks: bool,
    steps: usize,
}

impl Search {
    #[inline(always)]
    fn goes_to_the_end(&self) -> bool {
        self.marks & !self.skips_passed
    }
}

impl Index {
    /// The block to try after `block`. What follows a passed one in its size was passed too.
    #[inline(always)]
    fn step(&self, block: Free, skips_passed: bool) -> Option<Free> {
        let after = move || self.after(block, skips_passed && block.is_passed());
        // A call takes less code only where its result can come in registers.
        if cfg!(target_family = "wasm") { after() } else { out_of_line(after) }
    }

    /// Gives the first block that holds the request.
    #[inline(always)]
    fn scan(&mut self, search: &mut Search) -> Option<Free> {
        let mut block = self.best(search.size)?;
        while search.goes_to_the_end() || !block.can_pad(search.size, search.align) {
            let next = self.step(block, search.skips_passed);
            if search.marks && block.is_passed() != search.skips_passed && self.base.damaged().is_none() {
                // SAFETY: the block is in this index, so it is in reach and has no free neighbour.
                unsafe {
                    let span = self.take(block);
                    self.put_as(span, search.skips_passed);
                }
            }
            search.steps += 1;
            block = next?;
        }
        Some(block)
    }
}

impl Zone {
    /// What [`find_aligned`](Self::find_aligned) would give. `self` is the home zone, here and below.
    ///
    /// The two share no loop: `find_aligned` has a single one that both seeks and marks, which takes less code in
    /// firmware, but needs `&mut self`.
    pub(super) fn peek_aligned(&self, size: usize, align: usize) -> Option<Free> {
        let scan = |index: &Index, skips_passed: bool| {
            iter::successors(index.best(size), |&block| index.step(block, skips_passed))
                .find(|block| block.can_pad(size, align))
        };
        [true, false].into_iter().find_map(|skips| self.indexes().find_map(|index| scan(index, skips)))
    }

    /// A block that holds `size` bytes at `align`, if there is any. A failure changes nothing.
    #[inline]
    pub(super) fn find_aligned(&mut self, size: usize, align: usize) -> Option<Free> {
        let mut search = Search { size, align, skips_passed: true, marks: false, steps: 0 };
        let found = self.scan_each(&mut search).or_else(|| {
            search.skips_passed = false;
            self.scan_each(&mut search)
        })?;
        // If only a passed block serves, the marks were left by requests of another kind.
        search.marks = search.steps > SHORT;
        self.scan_each(&mut search);
        Some(found)
    }

    #[cfg_attr(favours_size, inline(always))]
    #[cfg_attr(not(favours_size), cold, inline(never))]
    fn scan_each(&mut self, search: &mut Search) -> Option<Free> {
        out_of_line(move || {
            let mut zone = self;
            loop {
                match zone.index.scan(search) {
                    None => zone = zone.next_mut()?,
                    found => return found,
                }
            }
        })
    }
}
