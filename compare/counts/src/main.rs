//! Counts what makes threads wait for each other, for 1,000 calls of each pattern, and prints that as Markdown. It fails
//! if a count grows with the threads where it must not.

mod machine;
mod patterns;
#[path = "../../src/rng.rs"]
#[allow(dead_code, reason = "the other suites use the rest")]
mod rng;
mod worker;

use machine::Log;
use patterns::{Kind, Pattern};
use std::collections::HashMap;
use std::process::ExitCode;
use std::thread;
use worker::{Team, Worker};

const THREADS: [usize; 4] = [1, 8, 64, 256];
/// Each count is the median of this many rounds. One visit to every shard makes all of a round's locks count as shared.
const ROUNDS: usize = 3;
/// How often a pattern is run before it fails. The order in which threads run decides when the controller has learnt its
/// allowance, and about one run in five of large blocks is still faulting pages back in.
const TRIES: usize = 6;
const HEADINGS: [&str; 4] =
    ["Locks", "Locks that two threads took", "Atomic writes to shared lines", "System calls"];

/// What a steady pattern may still count. Now and then its heap reaches a new peak or a new low.
const STEADY: f64 = 5.0;

/// One for each heading.
type Counts = [f64; 4];

/// The sum of all threads' counts, at the addresses that at least `threads` of them have.
fn sum(logs: &[&(Log, usize)], counts: fn(&Log) -> &HashMap<usize, usize>, threads: usize) -> usize {
    let mut totals = HashMap::<usize, (usize, usize)>::new();
    for (&address, count) in logs.iter().flat_map(|(log, _)| counts(log)) {
        let total = totals.entry(address).or_default();
        *total = (total.0 + 1, total.1 + count);
    }
    totals.values().filter(|total| total.0 >= threads).map(|total| total.1).sum()
}

fn count(pattern: &Pattern, threads: usize) -> Counts {
    machine::set_processors(threads);
    let team = Team::new(threads);
    let work = |number: usize| {
        let mut worker = Worker::new(&team, number);
        // A thread gets its shard after a few calls.
        (0..20).for_each(|_| worker.allocate(16, 8));
        (0..20).rev().for_each(|place| worker.free(place));
        worker.meet();
        (0..pattern.warm_up).for_each(|_| worker.run(pattern.round));
        [(); ROUNDS].map(|()| (machine::log_of(|| worker.run(pattern.round)), worker.calls))
    };
    let logs: Vec<[(Log, usize); ROUNDS]> = thread::scope(|scope| {
        let handles: Vec<_> = (0..threads).map(|number| scope.spawn(move || work(number))).collect();
        handles.into_iter().map(|handle| handle.join().expect("no pattern panics")).collect()
    });
    team.allocator.check().expect("the heap is sound");
    let rounds: [Counts; ROUNDS] =
        std::array::from_fn(|round| of_round(&logs.iter().map(|it| &it[round]).collect::<Vec<_>>()));
    std::array::from_fn(|heading| {
        let mut counts = rounds.map(|round| round[heading]);
        counts.sort_by(f64::total_cmp);
        counts[ROUNDS / 2]
    })
}

/// The counts of one round, from each thread's log and its number of calls.
fn of_round(logs: &[&(Log, usize)]) -> Counts {
    let calls: usize = logs.iter().map(|(_, calls)| calls).sum();
    let system_calls = logs.iter().map(|(log, _)| log.system_calls).sum();
    [
        sum(logs, |log| &log.locks, 1),
        sum(logs, |log| &log.locks, 2),
        sum(logs, |log| &log.lines, 2),
        system_calls,
    ]
    .map(|total: usize| 1000.0 * total as f64 / calls as f64)
}

/// What is wrong with the counts under one heading, which are for each number of threads.
fn fault(kind: Kind, heading: usize, counts: [f64; 4]) -> Option<&'static str> {
    // One thread shares nothing, whatever it does. The order in which threads run moves a count by a few.
    let first = if kind != Kind::Sharing && matches!(heading, 0 | 3) { counts[0] } else { counts[1] };
    let grows = counts[2..].iter().any(|&count| count > 1.25 * first + 3.0);
    match (kind, heading) {
        (Kind::Steady, 1..) if counts.iter().any(|&count| count > STEADY) => Some("is not near zero"),
        (Kind::Sharing, 1 | 2) if counts[1] == 0.0 => Some("is zero, so the counting is broken"),
        _ => grows.then_some("grows with the threads"),
    }
}

/// A pattern's row of the table, and what is wrong with it.
fn row(pattern: &Pattern) -> (String, Vec<String>) {
    let runs = THREADS.map(|threads| count(pattern, threads));
    let (mut row, mut faults) = (format!("| {} |", pattern.name), Vec::new());
    for (number, heading) in HEADINGS.iter().enumerate() {
        let counts = runs.map(|run| run[number]);
        let cells = counts.map(|count| format!("{count:.*}", usize::from(count > 0.0 && count < 10.0)));
        row += &format!(" {} |", cells.join(" / "));
        faults.extend(
            fault(pattern.kind, number, counts).map(|it| format!("{}: \"{heading}\" {it}", pattern.name)),
        );
    }
    (row, faults)
}

fn main() -> ExitCode {
    println!("| For 1,000 calls, with 1 / 8 / 64 / 256 threads | {} |", HEADINGS.join(" | "));
    println!("|---|{}", "--:|".repeat(HEADINGS.len()));
    let mut all_faults = Vec::new();
    for pattern in patterns::ALL {
        let sound = (1..TRIES).map(|_| row(pattern)).find(|(_, faults)| faults.is_empty());
        let (row, faults) = sound.unwrap_or_else(|| row(pattern));
        println!("{row}");
        all_faults.extend(faults);
    }
    all_faults.iter().for_each(|fault| eprintln!("{fault}"));
    if all_faults.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
