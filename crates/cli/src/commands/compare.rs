//! `snug compare`: the four fits on one trace.

use crate::draw::json;
use crate::failure::Failure;
use crate::read::trace::{Capture, Trace};
use crate::replay::runs::Chosen;
use crate::replay::{Arena, FitName, Replay};
use serde_json::{Value, json};
use snugalloc::Fit;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

const SAMPLES: usize = 100;

#[derive(clap::Args)]
pub struct Options {
    /// The trace, or - for standard input
    trace: PathBuf,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
}

/// The mean fragmentation, and the nanoseconds of an operation, in a heap of `len` bytes.
fn measure(trace: &Trace, len: usize, fit: Fit) -> Result<(f64, f64), Failure> {
    let (mut arena, count) = (Arena::default(), trace.operations.len());
    let (mut best, mut samples, began) = (Duration::MAX, Vec::new(), Instant::now());
    while best == Duration::MAX || began.elapsed() < Duration::from_millis(50) {
        let (mut replay, mut time) = (Replay::new(trace, &mut arena, &[len], 0, fit)?, Duration::ZERO);
        // The first round takes the samples. If it was short, others are timed in one piece.
        let stride = if samples.is_empty() { count.div_ceil(SAMPLES) } else { count };
        while replay.next().is_some() {
            let start = Instant::now();
            let is_going = replay.advance(stride);
            time += start.elapsed();
            if !is_going {
                break;
            } else if best == Duration::MAX {
                samples.push(f64::from(replay.heap().stats().fragmentation()));
            }
        }
        best = best.min(time);
    }
    Ok((samples.iter().sum::<f64>() / samples.len() as f64, best.as_nanos() as f64 / count as f64))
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
