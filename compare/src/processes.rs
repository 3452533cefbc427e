//! The suites that run whole programs, each in a process of its own.

use crate::programs::{Program, standard, unseen};
use crate::table::{Table, chart};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

const ALLOCATORS: [&str; 5] = ["snugalloc", "glibc", "mimalloc", "jemalloc", "snmalloc"];
const BINARIES: [&str; 5] = ["snug", "system", "mimalloc", "jemalloc", "snmalloc"];

struct Run {
    seconds: f64,
    peak_kib: f64,
    /// What no allocator may change.
    result: String,
}

fn beside_this(name: &str) -> PathBuf {
    std::env::current_exe().expect("a program has a path").with_file_name(name)
}

/// Medians of interleaved runs: milliseconds, and peak resident MiB.
fn measure<T>(
    columns: &[&'static str],
    rows: &[(String, T)],
    rounds: usize,
    run: impl Fn(&T, usize) -> Run,
) -> [Table; 2] {
    let mut tables = [Table::new(columns), Table::new(columns)];
    for (name, row) in rows {
        let runs: Vec<Vec<Run>> =
            (0..rounds).map(|_| (0..columns.len()).map(|column| run(row, column)).collect()).collect();
        assert!(
            runs.iter().flatten().all(|run| run.result == runs[0][0].result),
            "{name}: the results differ"
        );
        let figures: [fn(&Run) -> f64; 2] = [|run| run.seconds * 1000.0, |run| run.peak_kib / 1024.0];
        for (table, figure) in tables.iter_mut().zip(figures) {
            table.add(
                name,
                (0..columns.len()).map(|column| {
                    let mut figures: Vec<f64> = runs.iter().map(|round| figure(&round[column])).collect();
                    figures.sort_by(f64::total_cmp);
                    figures[rounds / 2]
                }),
            );
        }
    }
    tables[0].print("Time, ms", 0);
    tables[1].print("Peak resident MiB", 1);
    tables
}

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
    measure(columns, rows, rounds, |(program, scale), column| {
        let output = Command::new(&binaries[column])
            .args([program, &*scale.to_string()])
            .output()
            .expect("scripts/compare builds it");
        let printed = String::from_utf8_lossy(&output.stdout);
        let [seconds, peak_kib, result] = printed.split_whitespace().collect::<Vec<_>>()[..] else {
            panic!("{program}: {output:?}")
        };
        Run {
            seconds: seconds.parse().expect("a number"),
            peak_kib: peak_kib.parse().expect("a number"),
            result: result.into(),
        }
    })
}

fn rows(programs: &[Program], scale: fn(&Program) -> usize) -> Vec<(String, (&'static str, usize))> {
    programs.iter().map(|program| (program.0.into(), (program.0, scale(program)))).collect()
}

pub fn hosted() {
    let [time, memory] = measure_programs(&rows(standard::ALL, |program| program.2), 5);
    let path = beside_this("time-and-memory.svg");
    std::fs::write(&path, chart(&time, &memory)).expect("the build folder is writable");
    eprintln!("The chart is {}", path.display());
}

pub fn musl() {
    let binaries =
        ["snug", "system"].map(|name| beside_this("../x86_64-unknown-linux-musl/release").join(name));
    measure_binaries(&["snugalloc", "musl"], &binaries, &rows(standard::ALL, |program| program.2), 1);
}

pub fn unseen() {
    measure_programs(&rows(unseen::ALL, |program| program.2), 5);
}

pub fn tenfold() {
    // The scale of the trees is their depth, so they grow eightfold.
    measure_programs(
        &rows(standard::ALL, |program| if program.0 == "trees" { program.2 + 3 } else { program.2 * 10 }),
        1,
    );
}

pub fn threads() {
    measure_programs(
        &[1, 2, 32, 256].map(|count| (format!("{count} threads"), (standard::THREADS.0, count))),
        5,
    );
}

/// The peak is that of the largest process. GNU time reads it, because a child of this large process would
/// inherit its peak.
fn run_preloaded(line: &str, library: &Path) -> Run {
    let (mut command, start) = (Command::new("/usr/bin/time"), Instant::now());
    command.args(["-f", "%M", "env", "PYTHONMALLOC=malloc", &format!("LD_PRELOAD={}", library.display())]);
    let output = command
        .args(["sh", "-c", &format!("exec {line}")])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .expect("GNU time is installed");
    let (seconds, said) = (start.elapsed().as_secs_f64(), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "`{line}` failed with {}: {said}", library.display());
    let peak_kib = said.lines().last().and_then(|peak| peak.parse().ok()).expect("the last line is the peak");
    Run { seconds, peak_kib, result: String::from_utf8_lossy(&output.stdout).into() }
}

pub fn preload() {
    let system = |name: &str| PathBuf::from(format!("/usr/lib/{}-linux-gnu/{name}", std::env::consts::ARCH));
    // The C library is preloaded too, because Debian's Redis would otherwise use jemalloc.
    let libraries = [
        beside_this("libsnug.so"),
        system("libc.so.6"),
        system("libmimalloc.so.2"),
        system("libjemalloc.so.2"),
    ];
    libraries.iter().for_each(|library| assert!(library.exists(), "{} is missing", library.display()));
    let rows = [
        ("SQLite", "sqlite3 :memory: '.read workloads/orders.sql'"),
        ("Lua", "lua5.4 workloads/garbage.lua"),
        (
            "GCC",
            "c++ -O2 -std=c++17 -I../crates/c/include -frandom-seed=1 -S ../crates/c/tests/process.cpp -o -",
        ),
        ("Redis", "workloads/redis 50000"),
        (
            "CPython",
            "/usr/bin/python3.11 -m test test_threading_local test_threadedtempfile test_deque >/dev/null",
        ),
    ];
    measure(&ALLOCATORS[..4], &rows.map(|(name, line)| (name.into(), line)), 5, |line, column| {
        run_preloaded(line, &libraries[column])
    });
}
