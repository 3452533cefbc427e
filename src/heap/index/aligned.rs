//! The last resort of an aligned request: no free block has room for any padding, but one may lie just right.
//!
//! Only trying the holes one by one can find it. The search goes in rounds, each eight times as deep among the blocks
//! of each size as the last. The round that succeeds puts every suitable block that it sees first among its size. So
//! the next requests of that kind find theirs at once, and do not pass the same holes again.

use super::Index;
use super::zone::Zone;
use crate::heap::block::{Free, GRANULE};
use core::iter::successors;

const DEEPENING: usize = 8;

/// What a round has seen so far.
struct Round {
    /// How many blocks of each size it tries.
    depth: usize,
    /// The first block that holds the request.
    found: Option<Free>,
    is_complete: bool,
}

impl Round {
    /// Runs `search` on ever deeper rounds, until one finds a block or sees all.
    #[inline(always)]
    fn until_settled(mut search: impl FnMut(&mut Round)) -> Option<Free> {
        let mut round = Round { depth: 1, found: None, is_complete: false };
        while round.found.is_none() && !round.is_complete {
            round.is_complete = true;
            search(&mut round);
            round.depth *= DEEPENING;
        }
        round.found
    }
}

impl Index {
    /// What [`gather`](Self::gather) would find.
    fn peek(&self, round: &mut Round, size: usize, align: usize) {
        for first in successors(self.best(size), |block| self.best(block.size() + GRANULE)) {
            let mut equals = successors(Some(first), |&block| self.equal_after(block));
            round.found =
                round.found.or_else(|| equals.by_ref().take(round.depth).find(|it| it.can_pad(size, align)));
            if round.found.is_some() {
                return;
            }
            round.is_complete &= equals.next().is_none();
        }
    }

    /// Renews the blocks that hold `size` bytes at `align`. It goes on to the next size when the round's depth has brought
    /// no more.
    #[inline(always)]
    fn gather(&mut self, round: &mut Round, size: usize, align: usize) {
        self.plant_spare();
        let mut least = size;
        while let Some(mut block) = self.best(least) {
            least = block.size() + GRANULE;
            let mut left = round.depth;
            loop {
                let next = self.binned_after(block);
                if block.can_pad(size, align) && self.damage.found().is_none() {
                    (round.found, left) = (round.found.or(Some(block)), round.depth);
                    // SAFETY: the block is in this index, so it is in reach and has no free neighbour.
                    unsafe {
                        let span = self.take(block);
                        self.put(span);
                    }
                }
                let Some(next) = next else { break };
                (block, left) = (next, left - 1);
                if left == 0 {
                    round.is_complete = false;
                    break;
                }
            }
        }
    }
}

impl Zone {
    /// What [`find_aligned`](Self::find_aligned) would give. `self` is the home zone, here and below.
    pub(super) fn peek_aligned(&self, size: usize, align: usize) -> Option<Free> {
        Round::until_settled(|round| self.indexes().for_each(|index| index.peek(round, size, align)))
    }

    /// A block that holds `size` bytes at `align`, if there is any. A failure changes no block and no later choice.
    #[cfg_attr(favours_size, inline(always))]
    #[cfg_attr(not(favours_size), cold, inline(never))]
    pub(super) fn find_aligned(&mut self, size: usize, align: usize) -> Option<Free> {
        Round::until_settled(|round| {
            let mut zone = Some(&mut *self);
            while let Some(current) = zone {
                current.index.gather(round, size, align);
                zone = current.next_mut();
            }
        })
    }
}
