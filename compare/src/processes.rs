//! The suites that run Rust programs, each in a process of its own.

use crate::programs::{Program, standard, unseen};
use crate::runs::{PEAK, Run, TIME, beside_this, measure};
use crate::table::{Table, save_chart};
use std::path::PathBuf;
use std::process::Command;

const ALLOCATORS: [&str; 5] = ["snugalloc", "glibc", "mimalloc", "jemalloc", "snmalloc"];
const BINARIES: [&str; 5] = ["snug", "system", "mimalloc", "jemalloc", "snmalloc"];

/// Each row is a program's name and its scale.
fn measure_programs(rows: &[(String, (&str, usize))], rounds: usize) -> [Table; 2] {
    measure_binaries(&ALLOCATORS, &BINARIES.map(beside_this), rows, rounds)
}

fn measure_binaries(
    columns: &[&'static str],
    binaries: &[PathBuf],
    rows: &[(String, (&str, usize))],
    rounds: usize,
) -> [Table; 2] {
    measure([TIME, PEAK], columns, rows, rounds, |(program, scale), column| {
        let output = Command::new(&binaries[column])
            .args([program, &*scale.to_string()])
            .output()
            .expect("scripts/compare builds it");
        let printed = String::from_utf8_lossy(&output.stdout);
        let [seconds, peak_kib, result] = printed.split_whitespace().collect::<Vec<_>>()[..] else {
            panic!("{program}: {output:?}")
        };
        let number = |text: &str| text.parse::<f64>().expect("a number");
        Run { figures: [number(seconds) * 1000.0, number(peak_kib) / 1024.0], result: result.into() }
    })
}

fn rows(programs: &[Program], scale: fn(&Program) -> usize) -> Vec<(String, (&'static str, usize))> {
    programs.iter().map(|program| (program.0.into(), (program.0, scale(program)))).collect()
}

pub fn hosted() {
    measure_programs(&rows(standard::ALL, |program| program.2), 5);
}

pub fn musl() {
    let binaries =
        ["snug", "system"].map(|name| beside_this("../x86_64-unknown-linux-musl/release").join(name));
    measure_binaries(&["snugalloc", "musl"], &binaries, &rows(standard::ALL, |program| program.2), 1);
}

pub fn unseen() {
    let tables = measure_programs(&rows(unseen::ALL, |program| program.2), 5);
    save_chart("unseen", "Three Rust programs", &tables);
}

pub fn tenfold() {
    // The scale of the trees is their depth, so they grow eightfold.
    measure_programs(
        &rows(standard::ALL, |program| if program.0 == "trees" { program.2 + 3 } else { program.2 * 10 }),
        3,
    );
}

pub fn threads() {
    measure_programs(
        &[1, 2, 32, 256].map(|count| (format!("{count} threads"), (standard::THREADS.0, count))),
        5,
    );
}
