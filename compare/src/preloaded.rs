//! The suites that run C programs, with each allocator in `LD_PRELOAD`.

use crate::runs::{Heading, PEAK, Run, TIME, beside_this, measure};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

pub fn library(allocator: &str) -> PathBuf {
    let system = |name: &str| PathBuf::from(format!("/usr/lib/{}-linux-gnu/{name}", std::env::consts::ARCH));
    let path = match allocator {
        "snugalloc" => beside_this("libsnug.so"),
        // It is preloaded too, because Debian's Redis would otherwise use jemalloc.
        "glibc" => system("libc.so.6"),
        "mimalloc" => system("libmimalloc.so.2"),
        "mimalloc 3" => beside_this("libmimalloc3.so"),
        "jemalloc" => system("libjemalloc.so.2"),
        "tcmalloc" => system("libtcmalloc_minimal.so.4"),
        _ => unreachable!("{allocator} is no peer"),
    };
    assert!(path.exists(), "{} is missing", path.display());
    path
}

/// The peak is that of the largest process. GNU time reads it, because a child of this large process would
/// inherit its peak.
fn run_preloaded(line: &str, library: &Path) -> Run<2> {
    let (mut command, start) = (Command::new("/usr/bin/time"), Instant::now());
    command.args(["-f", "%M", "env", "PYTHONMALLOC=malloc", &format!("LD_PRELOAD={}", library.display())]);
    let output = command
        .args(["sh", "-c", &format!("exec {line}")])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .expect("GNU time is installed");
    let (seconds, said) = (start.elapsed().as_secs_f64(), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "`{line}` failed with {}: {said}", library.display());
    let peak_kib: f64 =
        said.lines().last().and_then(|peak| peak.parse().ok()).expect("the last line is the peak");
    Run {
        figures: [seconds * 1000.0, peak_kib / 1024.0],
        result: String::from_utf8_lossy(&output.stdout).into(),
    }
}

pub fn preload() {
    const ALLOCATORS: [&str; 4] = ["snugalloc", "glibc", "mimalloc", "jemalloc"];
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
    measure([TIME, PEAK], &ALLOCATORS, &rows.map(|(name, line)| (name.into(), line)), 5, |line, column| {
        run_preloaded(line, &library(ALLOCATORS[column]))
    });
}

/// What the programs in `workloads` run on.
pub const C_PEERS: [&str; 5] = ["snugalloc", "glibc", "mimalloc 3", "jemalloc", "tcmalloc"];

fn output_of(program: &str, words: &[&str], allocator: &str) -> String {
    let mut command = Command::new(beside_this(program));
    let output = command
        .args(words)
        .env("LD_PRELOAD", library(allocator))
        .output()
        .expect("scripts/compare builds it");
    assert!(output.status.success(), "{program} {words:?} failed with {allocator}: {output:?}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// The figures that a program from `workloads` prints.
pub fn figures_of<const N: usize>(program: &str, words: &[&str], allocator: &str) -> [f64; N] {
    let printed = output_of(program, words, allocator);
    let figures: Vec<f64> = printed.split_whitespace().map(|it| it.parse().expect("a number")).collect();
    figures.try_into().expect("a figure for each heading")
}

/// Runs each case of such a program, which prints a figure for each heading.
fn measure_cases<const N: usize>(program: &str, headings: [Heading; N], rounds: usize) {
    let rows: Vec<(String, String)> =
        output_of(program, &[], "glibc").lines().map(|case| (case.into(), case.into())).collect();
    measure(headings, &C_PEERS, &rows, rounds, |case, column| Run {
        figures: figures_of(program, &[case], C_PEERS[column]),
        result: String::new(),
    });
}

pub fn shapes() {
    measure_cases("shapes", [("Resident MiB", 1), ("Charged MiB", 1)], 1);
}

pub fn patterns() {
    measure_cases("patterns", [TIME], 5);
}

pub fn calls() {
    measure_cases("calls", [("99.99th percentile, µs", 2), ("Slowest call, µs", 0)], 5);
}
