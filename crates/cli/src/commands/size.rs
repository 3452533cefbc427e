//! `snug size`: the least heap in which a trace finishes.

use crate::failure::Failure;
use crate::read::trace::{Kind, Trace};
use crate::replay::search::Search;
use snugalloc::Fit;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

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
