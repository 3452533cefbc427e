//! The sweep: workloads that are drawn from a seed, so that there are always more that nobody has tuned to.

use crate::preloaded::{C_PEERS, figures_of};
use crate::rng::Rng;
use crate::runs::{Run, TIME, measure};
use crate::table::save_chart;

/// Every pattern gets each range of sizes twice.
const ROWS: usize = 72;
const PATTERNS: [&str; 6] = ["churn", "queue", "batch", "requests", "grow", "swap"];
/// The bounds on a row's largest size. Half of the rows are of small blocks.
const LARGEST: [(usize, usize); 6] =
    [(16, 256), (1 << 10, 16 << 10), (64, 1 << 10), (16 << 10, 256 << 10), (32, 512), (256 << 10, 16 << 20)];
/// About how long a row takes on mimalloc and glibc.
const MILLIS: f64 = 200.0;
/// It is added to every peak, so that a library's own pages do not decide a small row.
const BASE_MIB: f64 = 4.0;

/// Each power of two is about as likely as the next.
fn between(rng: &mut Rng, (least, most): (usize, usize)) -> usize {
    (least as f64 * (most as f64 / least as f64).powf(rng.below(1 << 20) as f64 / f64::from(1 << 20)))
        as usize
}

fn one_of<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.below(choices.len())]
}

/// The arguments of `workloads/sweep.c`, but for the steps.
fn draw(rng: &mut Rng, row: usize) -> String {
    let (pattern, most) = (PATTERNS[row % 6], between(rng, LARGEST[row / 6 % 6]));
    let least = (most / one_of(rng, &[1, 3, 16, 1000])).max(8);
    let call = match rng.below(9) {
        _ if pattern == "grow" => "malloc",
        0 => "calloc",
        1 => "align64",
        2 if least >= 2048 => "align4096",
        _ => "malloc",
    };
    let threads = one_of(rng, if pattern == "swap" { &[2, 2, 8] } else { &[1, 1, 1, 2, 2, 8] });
    let live = (between(rng, (64 << 10, 128 << 20)) / threads).max(8 * most).min(400_000 * least);
    format!("{pattern} {call} {least} {most} {live} {threads} {}", one_of(rng, &[0, 0, 0, 200]))
}

fn run(line: &str, allocator: &str) -> [f64; 2] {
    let [millis, peak] = figures_of("sweep", &line.split(' ').collect::<Vec<_>>(), allocator);
    [millis, peak + BASE_MIB]
}

/// `workload` with as many steps as take about [`MILLIS`].
fn with_steps(workload: &str) -> String {
    let mut steps = 64.0;
    loop {
        let line = format!("{workload} {steps:.0}");
        let millis = (run(&line, "mimalloc 3")[0] * run(&line, "glibc")[0]).sqrt();
        if millis > MILLIS / 2.0 {
            return line;
        }
        steps *= (MILLIS / millis).min(16.0);
    }
}

/// The variable `SEED` chooses the workloads.
pub fn sweep() {
    let seed = std::env::var("SEED").map_or(Ok(1), |seed| seed.parse()).expect("SEED is a whole number");
    let mut rng = Rng(seed);
    let rows: Vec<(String, String)> =
        (0..ROWS).map(|row| with_steps(&draw(&mut rng, row))).map(|line| (line.clone(), line)).collect();
    let tables = measure([TIME, ("Peak resident MiB, and 4 more", 1)], &C_PEERS, &rows, 3, |line, column| {
        Run { figures: run(line, C_PEERS[column]), result: String::new() }
    });
    save_chart("sweep", "72 C workloads drawn at random", &tables);
}
