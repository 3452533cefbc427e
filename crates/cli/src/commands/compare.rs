//! `snug compare`: the four fits on one trace.

use crate::draw::json;
use crate::failure::Failure;
use crate::read::trace::{Capture, Trace};
use crate::replay::runs::Chosen;
use crate::replay::{Arena, FitName, Replay, goes_by_address};
use serde_json::{Value, json};
use snugalloc::{Fit, Heap};
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

/// The moments at which fragmentation is measured.
const SAMPLES: usize = 100;
/// A fit that scans is timed on this many operations after each of those, or all would take O(n²).
const TIMED_IN_A_ROW: usize = 20;

#[derive(clap::Args)]
pub struct Options {
    /// The trace, or - for standard input
    trace: PathBuf,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
}

/// Plays in stretches of `stride` operations, and gives the mean seconds of the first `timed` of each. `look` sees the heap after
/// each whole stretch.
fn time(mut replay: Replay<'_>, stride: usize, timed: usize, look: &mut dyn FnMut(&Heap)) -> f64 {
    let (mut time, mut count, mut is_going) = (Duration::ZERO, 0, true);
    while is_going && replay.next().is_some() {
        let done = replay.done();
        time += replay.unaided(|replay| {
            let start = Instant::now();
            is_going = replay.advance(timed.min(stride));
            start.elapsed()
        });
        count += replay.done() - done;
        is_going &= replay.advance(stride.saturating_sub(timed));
        is_going.then(|| look(replay.heap()));
    }
    time.as_secs_f64() / count.max(1) as f64
}

/// The mean fragmentation, and the nanoseconds of an operation, in a heap of `len` bytes.
fn measure(trace: &Trace, len: usize, fit: Fit) -> Result<(f64, f64), Failure> {
    let (mut arena, count, began) = (Arena::default(), trace.operations.len(), Instant::now());
    let (stride, mut samples) = (count.div_ceil(SAMPLES), Vec::new());
    let timed = if goes_by_address(fit) && stride > TIMED_IN_A_ROW { TIMED_IN_A_ROW } else { count };
    let sample = &mut |heap: &Heap| samples.push(f64::from(heap.stats().fragmentation()));
    let mut best = time(Replay::new(trace, &mut arena, &[len], 0, fit)?, stride, timed, sample);
    // If that was short, more rounds are timed, in one piece where all operations count.
    while began.elapsed() < Duration::from_millis(50) {
        let stride = if timed == count { count } else { stride };
        best = best.min(time(Replay::new(trace, &mut arena, &[len], 0, fit)?, stride, timed, &mut |_| {}));
    }
    Ok((samples.iter().sum::<f64>() / samples.len() as f64, best * 1e9))
}

/// For each fit, the run that needs the largest heap, and that size.
fn search(capture: &Capture) -> Result<Vec<(Chosen<'_>, u64)>, Failure> {
    thread::scope(|scope| {
        let start = |fit: FitName| {
            thread::Builder::new().spawn_scoped(scope, move || Chosen::largest(capture, fit.into()))
        };
        let finish = |search: std::io::Result<thread::ScopedJoinHandle<'_, _>>| {
            let search = search
                .map_err(|error| Failure::of("snug", format_args!("cannot start a thread: {error}")))?;
            search.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        FitName::ALL.map(start).into_iter().map(finish).collect()
    })
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode, Failure> {
    let capture = Capture::open(&options.trace)?;
    let (found, mut rows) = (search(&capture)?, Vec::new());
    for (fit, &(chosen, least)) in FitName::ALL.into_iter().zip(&found) {
        rows.push((fit.word(), least, measure(chosen.trace(), least as usize, fit.into())?));
    }
    let (chosen, banks) = (found[0].0, &[found[0].1 as usize]);
    if options.json {
        let fits = rows.iter().map(|(fit, least, (fragmentation, time))| {
            json!({"fit": fit, "least_heap_bytes": least, "fragmentation": fragmentation, "ns_per_operation": time})
        });
        let answer = json::joined(json::run(chosen, banks), json!({"fits": fits.collect::<Value>()}));
        return json::print(&answer, out).map(|()| ExitCode::SUCCESS);
    }
    writeln!(out, "fit     least heap  fragmentation  time (ns an operation)")?;
    for (name, least, (fragmentation, time)) in rows {
        writeln!(out, "{name:<5} {least:>12} {:>13.1}% {time:>23.1}", fragmentation * 100.0)?;
    }
    writeln!(
        out,
        "\nThe peak of live bytes is {}. Fragmentation is the mean share of the free",
        chosen.trace().peak
    )?;
    writeln!(out, "bytes that lay outside the largest free block, in each fit's least heap.")?;
    chosen.caveats(banks).into_iter().try_for_each(|(label, text)| writeln!(out, "{label}: {text}"))?;
    Ok(ExitCode::SUCCESS)
}
