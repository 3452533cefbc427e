//! `snug compare`: the four fits on one trace.

use crate::failure::Failure;
use crate::read::trace::Trace;
use crate::replay::search::Search;
use crate::replay::{Arena, Replay};
use snugalloc::Fit;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

const FITS: [(&str, Fit); 4] =
    [("best", Fit::Best), ("first", Fit::First), ("next", Fit::Next), ("worst", Fit::Worst)];
const SAMPLES: usize = 100;

/// The mean fragmentation, and the nanoseconds of an operation, in a heap of `len` bytes.
fn measure(trace: &Trace, len: usize, fit: Fit) -> Result<(f64, f64), Failure> {
    let (mut arena, count) = (Arena::default(), trace.operations.len());
    let (mut best, mut samples, began) = (Duration::MAX, Vec::new(), Instant::now());
    while best == Duration::MAX || began.elapsed() < Duration::from_millis(50) {
        let (mut replay, mut time) = (Replay::new(trace, &mut arena, len, 0, fit)?, Duration::ZERO);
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
    Ok((samples.iter().sum::<f64>() / samples.len() as f64, best.as_secs_f64() * 1e9 / count as f64))
}

pub fn run(path: &Path, out: &mut impl Write) -> Result<ExitCode, Failure> {
    let trace = &Trace::open(path)?;
    let sizes = std::thread::scope(|scope| {
        let searches = FITS.map(|(_, fit)| scope.spawn(move || Search::new(trace, fit).least()));
        searches.map(|search| search.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let sizes = sizes.into_iter().collect::<Result<Vec<u64>, Failure>>()?;
    writeln!(out, "fit     least heap  fragmentation  time (ns an operation)")?;
    for ((name, fit), least) in FITS.into_iter().zip(sizes) {
        let (fragmentation, time) = measure(trace, least as usize, fit)?;
        writeln!(out, "{name:<5} {least:>12} {:>13.1}% {time:>23.1}", fragmentation * 100.0)?;
    }
    writeln!(out, "\nThe peak of live bytes is {}. Fragmentation is the mean share of the free", trace.peak)?;
    writeln!(out, "bytes that lay outside the largest free block, in each fit's least heap.")?;
    Ok(ExitCode::SUCCESS)
}
