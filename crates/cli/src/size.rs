//! `snug size`: the least heap in which a trace finishes.

use crate::failure::Failure;
use crate::progress::Progress;
use crate::replay::{Arena, MAX_HEAP};
use crate::trace::{Kind, Trace};
use snugalloc::Fit;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

/// A heap uses whole multiples of this.
const STEP: u64 = 8;

pub struct Search<'trace> {
    trace: &'trace Trace,
    fit: Fit,
    arena: Arena,
    progress: Progress,
}

impl<'trace> Search<'trace> {
    pub fn new(trace: &'trace Trace, fit: Fit) -> Self {
        Search { trace, fit, arena: Arena::default(), progress: Progress::new() }
    }

    fn finishes(&mut self, len: u64) -> Result<bool, Failure> {
        Ok(self.arena.failing_start(self.trace, len as usize, self.fit, &mut self.progress)?.is_none())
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

pub fn run(path: &Path, fit: Fit, out: &mut impl Write) -> Result<ExitCode, Failure> {
    let trace = Trace::open(path)?;
    let mut search = Search::new(&trace, fit);
    let least = search.least()?;
    let advised = search.enough_above(least, least / 10)?;
    drop(search);

    let overhead = least - trace.peak;
    writeln!(out, "peak of live bytes  {} (line {})", trace.peak, trace.peak_line)?;
    writeln!(
        out,
        "overhead            {overhead} ({:.1}% of the heap: headers, index and holes)",
        overhead as f64 * 100.0 / least as f64
    )?;
    writeln!(
        out,
        "use, with a margin  {advised} (a slightly larger heap can fail where a smaller one passed)"
    )?;
    if let Some(failed) = trace.operations.iter().find(|operation| operation.kind == Kind::Failed) {
        writeln!(
            out,
            "not counted         requests that failed when recorded, the first on line {}",
            failed.line
        )?;
    }
    writeln!(out, "least heap, in bytes:\n{least}")?;
    Ok(ExitCode::SUCCESS)
}
