//! `snug play`: a replay, and how it ended.

use super::quantity;
use crate::draw::outcome::Report;
use crate::draw::{animation, json, page};
use crate::failure::{Failure, tell};
use crate::progress::Progress;
use crate::read::firmware::Firmware;
use crate::read::trace::{Capture, Trace};
use crate::replay::film::Film;
use crate::replay::outcome::Outcome;
use crate::replay::runs::Chosen;
use crate::replay::search::Search;
use crate::replay::{Arena, FitName, MAX_HEAP, Replay};
use crate::sites::growth::Growth;
use crate::sites::sources::Sources;
use serde_json::{Value, json};
use std::io::{BufWriter, ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;

/// What a shell gives for a program that Ctrl-C has ended.
const INTERRUPTED: u8 = 130;

#[derive(clap::Args)]
pub struct Options {
    /// The trace, a dump of RAM with a ring in it, or - for standard input
    trace: PathBuf,
    /// The size of the heap, such as 8192 or 8KiB; or of each bank, as in 4K+8K [default: one that is large enough]
    #[arg(long, value_name = "BYTES", value_delimiter = '+', value_parser = quantity::heap_size)]
    heap: Vec<usize>,
    /// How free blocks are chosen
    #[arg(long, default_value = "best", ignore_case = true)]
    fit: FitName,
    /// The firmware's ELF file or the .wasm module, to name the source of each block in a trace that has return addresses
    #[arg(long, value_name = "FIRMWARE")]
    elf: Option<PathBuf>,
    /// Tell sources apart by this many of their callers too, as for a helper or a derived function
    #[arg(long, value_name = "COUNT", default_value = "0", requires = "elf")]
    callers: u8,
    /// List what grew after this line of the trace [default: from its start]
    #[arg(long, value_name = "LINE")]
    from: Option<u32>,
    /// List what grew up to this line [default: to its end]
    #[arg(long, value_name = "LINE")]
    to: Option<u32>,
    /// Which run of a capture with reboots, counted from 1 [default: the largest]
    #[arg(long, value_name = "NUMBER")]
    run: Option<usize>,
    /// Play it in the terminal; Space pauses, and q quits
    #[arg(long, conflicts_with = "json")]
    animate: bool,
    /// Write a page that plays it in a browser
    #[arg(long, value_name = "OUT")]
    html: Option<PathBuf>,
    /// List every block, however many there are
    #[arg(long)]
    all: bool,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode, Failure> {
    if let Some(html) = &options.html {
        options
            .elf
            .iter()
            .chain([&options.trace])
            .try_for_each(|input| page::expect_destination(input, html))?;
    }
    let firmware = options.elf.as_deref().map(Firmware::open).transpose()?;
    let (capture, fit, mut arena) = (Capture::open(&options.trace)?, options.fit.into(), Arena::default());
    if options.heap.iter().map(|&len| len as u64).sum::<u64>() > MAX_HEAP {
        return Err(Failure::of(
            "snug",
            format_args!("the banks add up to more than the limit of {} GiB", MAX_HEAP >> 30),
        ));
    }
    let has_a_line =
        |run: &Trace| options.from.or(options.to).is_some_and(|line| run.lines().contains(&line));
    let chosen = match options.run.or_else(|| Some(capture.runs.iter().position(has_a_line)? + 1)) {
        Some(number) => Chosen::numbered(&capture, number)?,
        None => Chosen::for_heap(&capture, &options.heap, fit)?,
    };
    let trace = chosen.trace();
    let (banks, start) = match &options.heap[..] {
        [] => (&vec![Search::new(std::slice::from_ref(trace), fit).enough()? as usize], 0),
        banks => (&options.heap, arena.failing_start(trace, banks, fit, &mut Progress::new())?.unwrap_or(0)),
    };
    let outcome =
        Outcome::of(trace, Replay::new(trace, &mut arena, banks, start, fit)?, !options.heap.is_empty())?;
    let sources = Sources::new(trace, firmware.as_ref(), options.callers.into());
    sources.hint.iter().for_each(tell);
    let growth = options
        .from
        .or(options.to)
        .map(|_| Growth::of(trace, &sources, options.from, options.to))
        .transpose()?;
    let report = Report { outcome: &outcome, sources: &sources, growth: growth.as_ref(), all: options.all };
    if let Some(path) = &options.html {
        let film = Film::of_replay(Replay::new(trace, &mut arena, banks, start, fit)?, &outcome);
        page::player::save_replay(&film, &report, &notes(&report, chosen), path)?;
    }
    if options.animate && animation::play(Replay::new(trace, &mut arena, banks, start, fit)?, out)? {
        return Ok(ExitCode::from(INTERRUPTED));
    }
    match print(options, &report, chosen, &mut BufWriter::new(out)) {
        // A reader that stops early does not change the verdict.
        Err(Failure::Output(error)) if error.kind() == ErrorKind::BrokenPipe => {}
        printed => printed?,
    }
    if let Some((failed, (cause, _))) = outcome.failed.as_ref().and_then(|it| Some((it, it.cause.as_ref()?)))
    {
        let verdict = cause.verdict;
        tell(Failure::at(
            &trace.name,
            failed.operation.line,
            format_args!("out of memory: the heap was {verdict}"),
        ));
    }
    Ok(ExitCode::from(u8::from(outcome.failed.is_some())))
}

fn caveats(report: &Report<'_>, chosen: Chosen<'_>) -> impl Iterator<Item = String> {
    chosen.caveats(&report.outcome.banks).into_iter().map(|(label, text)| format!("{label}: {text}"))
}

/// Everything that the terminal says beside the answer.
fn notes(report: &Report<'_>, chosen: Chosen<'_>) -> Vec<String> {
    chosen
        .capture
        .remarks
        .warnings()
        .into_iter()
        .chain(report.sources.hint.clone())
        .chain(caveats(report, chosen))
        .collect()
}

fn answer(options: &Options, report: &Report<'_>, chosen: Chosen<'_>) -> Value {
    let about = json!({"fit": options.fit.word(), "growth": report.growth.map(json::growth), "notes": notes(report, chosen)});
    let about = json::joined(json::run(chosen, &report.outcome.banks), about);
    json::joined(about, json::outcome(report.outcome, report.sources))
}

fn print(
    options: &Options,
    report: &Report<'_>,
    chosen: Chosen<'_>,
    out: &mut impl Write,
) -> Result<(), Failure> {
    if options.json {
        return json::print(&answer(options, report, chosen), out);
    }
    caveats(report, chosen).try_for_each(|caveat| writeln!(out, "{caveat}"))?;
    report.show(out)
}
