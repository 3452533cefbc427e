//! The last resort of an aligned request: no free block has room for any padding, but one may lie just right.
//!
//! Only trying the holes one by one can find it. The search goes in rounds, each eight times as deep among the blocks
//! of each size as the last. The round that succeeds goes on to its end, and puts every other suitable block that it sees first
//! among its size. So the next requests of that kind find theirs at once, and do not pass the same holes again.

use super::passed::FLAGS_HOLES;
use super::round::Round;
use super::zone::Zone;
use crate::heap::block::Free;
use crate::support::config::HAS_INTERRUPTS;

const DEEPENING: usize = 8;
/// The depth of the round that flags the holes, after all others have failed.
const WHOLE: usize = usize::MAX;
/// How many holes a search looks at in one hold of a lock. On a device, that is what fits beside a search and a cut.
pub(crate) const HOLES_IN_A_STEP: usize = match (HAS_INTERRUPTS, cfg!(favours_size)) {
    (true, true) => 1,
    (true, false) => 4,
    (false, _) => 256,
};

/// What one step of a search comes to.
pub(crate) enum Step {
    Found(Free),
    Unfinished,
    Finished,
}

/// The search for a hole that holds `size` bytes at `align`. Each method takes the home zone.
pub(crate) struct AlignedSearch {
    pub(crate) round: Round,
    pub(crate) size: usize,
    pub(crate) align: usize,
    /// Whether flagged holes are known not to suit, once the first step has looked.
    skips_flagged: [Option<bool>; FLAGS_HOLES as usize],
}

impl AlignedSearch {
    #[inline(always)]
    pub(crate) fn new(size: usize, align: usize) -> Self {
        AlignedSearch { round: Round::new(size, 1), size, align, skips_flagged: [None; _] }
    }

    #[inline(always)]
    fn is_flagging(&self) -> bool {
        FLAGS_HOLES && self.round.depth() == WHOLE
    }

    /// A step of a search whose caller takes the first hole that it finds, and files the others anew. It uses the flags
    /// only if it `will_finish`, since they must not be left half set.
    #[inline(always)]
    pub(crate) fn step(&mut self, home: &mut Zone, has_found: bool, will_finish: bool) -> Step {
        let mut holes = 0;
        loop {
            let Some(hole) = self.round.next(home, self.size) else {
                let step = self.end_round(has_found);
                if FLAGS_HOLES
                    && will_finish
                    && matches!(step, Step::Finished)
                    && !has_found
                    && !self.is_flagging()
                {
                    home.begin_flagging(self.size, self.align);
                    self.round = Round::new(self.size, WHOLE);
                    return Step::Unfinished;
                }
                return step;
            };
            if hole.can_pad(self.size, self.align) {
                self.round.go_deeper();
                return Step::Found(hole);
            }
            if let Some(skips) = self.skips_flagged.first_mut().filter(|_| will_finish) {
                let skips = *skips.get_or_insert_with(|| home.rules_out_flagged(self.size, self.align));
                let is_flagged = hole.links().header().is_passed();
                // Each search looks at the first of a size anyway. That is often a region's free end, which is about to change.
                let needs_no_flag = !is_flagged && self.round.has_begun_a_size();
                if skips && is_flagged {
                    self.round.end_size();
                } else if self.is_flagging() && !needs_no_flag {
                    home.flag(hole);
                }
            }
            holes += 1;
            if HOLES_IN_A_STEP == 1 || holes == HOLES_IN_A_STEP || self.round.fills_a_step() {
                return Step::Unfinished;
            }
        }
    }

    /// A step that changes nothing, and comes to the same hole first. The heap must not change between two.
    pub(crate) fn peek(&mut self, home: &Zone) -> Step {
        for _ in 0..HOLES_IN_A_STEP {
            match self.round.next(home, self.size) {
                Some(hole) if hole.can_pad(self.size, self.align) => return Step::Found(hole),
                Some(_) if self.round.fills_a_step() => break,
                Some(_) => {}
                None => return self.end_round(false),
            }
        }
        Step::Unfinished
    }

    /// Begins a deeper round, unless there is no need.
    #[inline(always)]
    fn end_round(&mut self, has_found: bool) -> Step {
        if has_found || self.round.is_complete() {
            return Step::Finished;
        }
        self.round = Round::new(self.size, self.round.depth() * DEEPENING);
        Step::Unfinished
    }
}
