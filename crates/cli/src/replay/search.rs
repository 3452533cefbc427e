//! Searching for a heap that is large enough for each of some runs.

use super::{Arena, MAX_HEAP};
use crate::failure::Failure;
use crate::progress::Progress;
use crate::read::trace::Trace;
use snugalloc::Fit;

/// A heap uses whole multiples of this.
const STEP: u64 = 8;

pub struct Search<'trace> {
    runs: &'trace [Trace],
    /// The one with the highest peak.
    trace: &'trace Trace,
    fit: Fit,
    arena: Arena,
    progress: Progress,
}

impl<'trace> Search<'trace> {
    /// There is at least one of the `runs`.
    pub fn new(runs: &'trace [Trace], fit: Fit) -> Self {
        let trace = runs.iter().max_by_key(|run| run.peak).expect("a capture has a run");
        Search { runs, trace, fit, arena: Arena::default(), progress: Progress::new() }
    }

    pub fn finishes(&mut self, len: u64) -> Result<bool, Failure> {
        for run in self.runs {
            if self.arena.failing_start(run, &[len as usize], self.fit, &mut self.progress)?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The first size that is enough, going up from `floor` by `margin`, and by twice that, and so on.
    pub fn enough_above(&mut self, floor: u64, mut margin: u64) -> Result<u64, Failure> {
        let limit = MAX_HEAP.min(isize::MAX as u64 / 2);
        loop {
            let len = (floor + margin).next_multiple_of(64).min(limit);
            if floor < limit && self.finishes(len)? {
                return Ok(len);
            }
            if len == limit {
                let cause = format_args!("the trace needs a heap above the limit of {} GiB", limit >> 30);
                return Err(Failure::at(&self.trace.name, self.trace.peak_line, cause));
            }
            margin *= 2;
        }
    }

    pub fn enough(&mut self) -> Result<u64, Failure> {
        self.enough_above(self.trace.peak, self.trace.peak / 4 + 256)
    }

    /// A size that is enough, while 8 bytes fewer are not.
    pub fn least(&mut self) -> Result<u64, Failure> {
        let (mut fails, mut passes) = (self.trace.peak / STEP, self.enough()? / STEP);
        while passes - fails > 1 {
            let middle = fails.midpoint(passes);
            *(if self.finishes(middle * STEP)? { &mut passes } else { &mut fails }) = middle;
        }
        Ok(passes * STEP)
    }
}
