//! `snug size`: the least heap in which a trace finishes.

use crate::draw::json;
use crate::failure::Failure;
use crate::read::trace::Capture;
use crate::replay::FitName;
use crate::replay::runs::Chosen;
use crate::replay::search::Search;
use serde_json::json;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    /// The trace, a dump of RAM with a ring in it, or - for standard input
    trace: PathBuf,
    /// How free blocks are chosen
    #[arg(long, default_value = "best", ignore_case = true)]
    fit: FitName,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode, Failure> {
    let (capture, fit) = (Capture::open(&options.trace)?, options.fit.into());
    let (chosen, least) = Chosen::largest(&capture, fit)?;
    let advised = Search::new(&capture.runs, fit).enough_above(least, least / 10)?;
    if options.json {
        let answer =
            json!({"fit": options.fit.word(), "least_heap_bytes": least, "advised_heap_bytes": advised});
        return json::print(&json::joined(json::run(chosen, &[least as usize]), answer), out)
            .map(|()| ExitCode::SUCCESS);
    }
    let (trace, overhead) = (chosen.trace(), least - chosen.trace().peak);
    let share = overhead as f64 * 100.0 / least as f64;
    let mut rows = vec![
        ("peak of live bytes", format!("{} (line {})", trace.peak, trace.peak_line)),
        ("overhead", format!("{overhead} ({share:.1}% of the heap: headers, index and holes)")),
        (
            "use, with a margin",
            format!("{advised} (a slightly larger heap can fail where a smaller one passed)"),
        ),
    ];
    if let Some(line) = trace.first_failed().map(|place| trace.operations[place].line) {
        rows.push(("not counted", format!("requests that failed when recorded, the first on line {line}")));
    }
    rows.extend(chosen.caveats(&[least as usize]));
    rows.into_iter().try_for_each(|(label, text)| writeln!(out, "{label:<19} {text}"))?;
    writeln!(out, "least heap, in bytes:\n{least}")?;
    Ok(ExitCode::SUCCESS)
}
