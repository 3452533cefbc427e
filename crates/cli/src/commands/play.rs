//! `snug play`: a replay, and how it ended.

use super::quantity;
use crate::draw::{animation, page, picture};
use crate::failure::{Failure, printable, tell};
use crate::progress::Progress;
use crate::read::trace::{Kind, Operation, Trace};
use crate::replay::film::Film;
use crate::replay::search::Search;
use crate::replay::{Arena, FitName, Replay};
use std::cmp::Reverse;
use std::io::{BufWriter, ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;

/// The blocks that are listed without `--all`.
const LISTED: usize = 100;

#[derive(clap::Args)]
pub struct Options {
    /// The trace, or - for standard input
    trace: PathBuf,
    /// The size of the heap, such as 8192 or 8KiB [default: one that is large enough]
    #[arg(long, value_name = "BYTES", value_parser = quantity::heap_size)]
    heap: Option<usize>,
    /// How free blocks are chosen
    #[arg(long, default_value = "best", ignore_case = true)]
    fit: FitName,
    /// Play it in the terminal
    #[arg(long)]
    animate: bool,
    /// Write a page that plays it in a browser
    #[arg(long, value_name = "OUT")]
    html: Option<PathBuf>,
    /// List every block, however many there are
    #[arg(long)]
    all: bool,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode, Failure> {
    options.html.as_ref().map_or(Ok(()), |html| page::expect_destination(&options.trace, html))?;
    let (trace, fit, mut arena) = (Trace::open(&options.trace)?, options.fit.into(), Arena::default());
    let (len, failing_start) = match options.heap {
        Some(len) => (len, arena.failing_start(&trace, len, fit, &mut Progress::new())?),
        None => (Search::new(&trace, fit).enough()? as usize, None),
    };
    let start = failing_start.unwrap_or(0);
    if let Some(path) = &options.html {
        let mut dry_run = Replay::new(&trace, &mut arena, len, start, fit)?;
        dry_run.finish();
        let steps = dry_run.done();
        let replay = Replay::new(&trace, &mut arena, len, start, fit)?;
        page::player::save(&Film::of_replay(replay, steps, options.heap.is_some()), None, path)?;
    }
    if options.animate {
        animation::play(Replay::new(&trace, &mut arena, len, start, fit)?, out)?;
    }
    match report(Replay::new(&trace, &mut arena, len, start, fit)?, options, &mut BufWriter::new(out)) {
        // A reader that stops early does not change the verdict.
        Err(Failure::Output(error)) if error.kind() == ErrorKind::BrokenPipe => {}
        reported => reported?,
    }
    Ok(ExitCode::from(u8::from(failing_start.is_some())))
}

fn report(mut replay: Replay<'_>, options: &Options, out: &mut impl Write) -> Result<(), Failure> {
    let (trace, name, all) = (replay.trace, printable(&replay.trace.name), options.all);
    let failed_count = trace.operations.iter().filter(|operation| operation.kind == Kind::Failed).count();
    if let Some(first) = trace.operations.iter().position(|operation| operation.kind == Kind::Failed)
        && replay.advance(first)
    {
        let operation = trace.operations[first];
        writeln!(
            out,
            "{name}:{}: {} failed when it was recorded ({failed_count} in all).",
            operation.line,
            operation.describe()
        )?;
        match replay.diagnose(operation) {
            _ if options.heap.is_none() => writeln!(out, "Give that heap's size with --heap to see why.\n")?,
            Some((verdict, reason)) => {
                picture::draw_heap(replay.heap(), all, out)?;
                writeln!(out, "The heap was {verdict}: {reason}.\n")?;
            }
            None => writeln!(out, "It would have fitted in this heap of {} bytes.\n", replay.len)?,
        }
    }
    replay.finish();
    let Some(operation) = replay.next() else {
        writeln!(
            out,
            "Finished {} operations in a heap of {} bytes; the peak of live bytes was {}.",
            replay.done(),
            replay.len,
            trace.peak
        )?;
        list_live(&replay, all, out)?;
        return Ok(out.flush()?);
    };
    let (verdict, reason) = replay.diagnose(operation).unwrap_or(("full", "no block has room".into()));
    picture::draw_heap(replay.heap(), all, out)?;
    writeln!(
        out,
        "Line {} failed, {}.\nThe heap was {verdict}: {reason}.",
        operation.line,
        operation.describe()
    )?;
    out.flush()?;
    tell(Failure::at(&trace.name, operation.line, format_args!("out of memory: the heap was {verdict}")));
    Ok(())
}

fn list_live(replay: &Replay<'_>, all: bool, out: &mut impl Write) -> Result<(), Failure> {
    let mut live: Vec<Operation> = replay.live().collect();
    let (count, bytes) = (live.len(), live.iter().map(|block| block.size()).sum::<usize>());
    writeln!(out, "Still allocated: {count} block(s), {bytes} bytes.")?;
    if count > LISTED && !all {
        writeln!(out, "These are the {LISTED} largest; --all lists every one.")?;
        live.sort_unstable_by_key(|block| (Reverse(block.size()), block.line));
        live.truncate(LISTED);
    }
    live.sort_unstable_by_key(|block| block.line);
    if count > 0 {
        writeln!(out, "\n{:>18} {:>10} {:>6} {:>10}", "slot", "size", "align", "line")?;
    }
    for block in live {
        writeln!(out, "{:>18} {:>10} {:>6} {:>10}", block.slot(), block.size(), block.align(), block.line)?;
    }
    Ok(())
}
