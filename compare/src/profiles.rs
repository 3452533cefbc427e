//! What taking a heap profile costs the programs of the suite `hosted`, with ours and with two others.

use crate::programs::standard;
use crate::runs::beside_this;
use crate::table::geometric_mean;
use std::path::Path;
use std::process::Command;

/// A few percent show only in many rounds.
const ROUNDS: usize = 31;

/// A way to start a program, with the profiler or without. It may write files to the folder.
pub type Start = fn(bool, &Path) -> Command;

fn with_feature(has_feature: bool) -> Command {
    Command::new(beside_this(if has_feature { "snug-with-profile" } else { "snug" }))
}

fn stopped(is_on: bool, _: &Path) -> Command {
    with_feature(is_on)
}

fn running(is_on: bool, _: &Path) -> Command {
    let mut command = with_feature(is_on);
    command.env("COMPARE_PROFILE", "1");
    command
}

fn under_snug(is_on: bool, folder: &Path) -> Command {
    let mut command = Command::new(beside_this("../../release/snug"));
    command.arg("run");
    if is_on {
        command.arg("--profile").arg(folder.join("heap.pb.gz"));
    } else {
        command.arg("--library").arg(beside_this("libsnug.so"));
    }
    command.arg("--").arg(beside_this("system"));
    command
}

fn under_jemalloc(is_on: bool, _: &Path) -> Command {
    let mut command = Command::new(beside_this("system"));
    command.env("LD_PRELOAD", crate::preloaded::library("jemalloc"));
    command.env("MALLOC_CONF", format!("abort_conf:true,prof:{is_on}"));
    command
}

fn under_heaptrack(is_on: bool, folder: &Path) -> Command {
    let mut command = Command::new(if is_on { "heaptrack".into() } else { beside_this("system") });
    if is_on {
        command.arg("--output").arg(folder.join("heaptrack")).arg(beside_this("system"));
    }
    command
}

/// The program's own measure, which leaves out the writing of the profile.
fn seconds(mut command: Command, program: &str) -> f64 {
    let output =
        command.arg(program).output().expect("scripts/compare builds it, and heaptrack is installed");
    let printed = String::from_utf8_lossy(&output.stdout);
    let seconds = printed.lines().find_map(|line| line.split(' ').next()?.parse().ok());
    seconds.unwrap_or_else(|| panic!("{program}: {output:?}"))
}

/// The median of the ratios of runs that follow each other, in one order and then the other.
pub fn cost(start: Start, rounds: usize, program: &str, folder: &Path) -> f64 {
    let ratio = |round: usize| {
        let is_on_first = round.is_multiple_of(2);
        let [first, second] = [is_on_first, !is_on_first].map(|is_on| seconds(start(is_on, folder), program));
        if is_on_first { first / second } else { second / first }
    };
    let mut ratios: Vec<f64> = (0..rounds).map(ratio).collect();
    ratios.sort_by(f64::total_cmp);
    ratios[rounds / 2]
}

pub fn profiles() {
    const PROFILERS: [(&str, Start, usize); 5] = [
        ("feature, stopped", stopped, ROUNDS),
        ("feature, running", running, ROUNDS),
        ("snug run", under_snug, ROUNDS),
        ("jemalloc", under_jemalloc, 7),
        ("heaptrack", under_heaptrack, 1),
    ];
    let folder = beside_this("profiles");
    std::fs::create_dir_all(&folder).expect("the build folder is writable");
    let print = |name: &str, ratios: [f64; 5]| {
        println!("| {name} | {} |", ratios.map(|it| format!("{it:.3}")).join(" | "))
    };
    println!("| Time with ÷ without | {} |\n|---|{}", PROFILERS.map(|it| it.0).join(" | "), "--:|".repeat(5));
    let row = |&(program, ..): &crate::programs::Program| {
        let ratios = PROFILERS.map(|(_, start, rounds)| cost(start, rounds, program, &folder));
        print(program, ratios);
        ratios
    };
    let rows: Vec<[f64; 5]> = standard::ALL.iter().map(row).collect();
    print("**Mean**", std::array::from_fn(|column| geometric_mean(rows.iter().map(|row| row[column]))));
}
