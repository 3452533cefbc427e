//! The last resort of an aligned request: no free block has room for any padding, but one may lie just right.
//!
//! Only a walk can find it. So that a run of such requests does not try the same blocks again and again, those
//! that one passes over are marked and go behind the others of their size, where the next looks last.

use super::block::Free;
use super::index::Index;
use super::zone::Zone;
use core::iter;

/// A walk of up to this many steps leaves no marks: it is cheap to repeat, and what it passed was freed lately,
/// so it may be just what a request of another kind is about to look for.
const SHORT: usize = 32;

/// One walk over the blocks that are large enough for a request.
struct Walk {
    size: usize,
    align: usize,
    skips_passed: bool,
    /// If so, a walk that skips passed blocks adds those that it tries to them. One that does not goes to
    /// the end, and takes every mark off.
    marks: bool,
    steps: usize,
}

impl Walk {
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
        if cfg!(target_family = "wasm") { after() } else { Free::sought(after) }
    }

    /// Gives the first block that holds the request.
    #[inline(always)]
    fn sift(&mut self, walk: &mut Walk) -> Option<Free> {
        let mut block = self.best(walk.size)?;
        while walk.goes_to_the_end() || !block.can_pad(walk.size, walk.align) {
            let next = self.step(block, walk.skips_passed);
            if walk.marks && block.is_passed() != walk.skips_passed && self.base.damaged().is_none() {
                // SAFETY: the block is in this index, so it is in reach and has no free neighbour.
                unsafe {
                    let span = self.take(block);
                    self.put_as(span, walk.skips_passed);
                }
            }
            walk.steps += 1;
            block = next?;
        }
        Some(block)
    }
}

impl Zone {
    /// What [`sift`](Self::sift) would give. `self` is the home zone, here and below.
    pub(super) fn walk_for(&self, size: usize, align: usize) -> Option<Free> {
        let walk = |index: &Index, skips_passed: bool| {
            iter::successors(index.best(size), |&block| index.step(block, skips_passed))
                .find(|block| block.can_pad(size, align))
        };
        [true, false].into_iter().find_map(|skips| self.indexes().find_map(|index| walk(index, skips)))
    }

    /// A block that holds `size` bytes at `align`, if there is any. A failure changes nothing.
    #[inline]
    pub(super) fn sift(&mut self, size: usize, align: usize) -> Option<Free> {
        let mut walk = Walk { size, align, skips_passed: true, marks: false, steps: 0 };
        let found = self.sift_each(&mut walk).or_else(|| {
            walk.skips_passed = false;
            self.sift_each(&mut walk)
        })?;
        // If only a passed block serves, the marks were left by requests of another kind.
        walk.marks = walk.steps > SHORT;
        self.sift_each(&mut walk);
        Some(found)
    }

    #[cfg_attr(favours_size, inline(always))]
    #[cfg_attr(not(favours_size), cold, inline(never))]
    fn sift_each(&mut self, walk: &mut Walk) -> Option<Free> {
        Free::sought(move || {
            let mut zone = self;
            loop {
                match zone.index.sift(walk) {
                    None => zone = zone.next_mut()?,
                    found => return found,
                }
            }
        })
    }
}
