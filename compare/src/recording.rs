//! What recording every call costs, with ours and with heaptrack.

use crate::runs::{Run, TIME, beside_this, measure};
use std::process::{Command, Stdio};
use std::time::Instant;

/// The time until the recording is complete. It goes to a folder that is then removed.
fn run(words: &[&str]) -> Run<1> {
    let folder = beside_this("recordings");
    std::fs::create_dir_all(&folder).expect("the build folder is writable");
    let (mut command, start) = (Command::new(words[0]), Instant::now());
    let output = command.args(&words[1..]).current_dir(&folder).stdout(Stdio::null()).output();
    let time = start.elapsed().as_secs_f64() * 1000.0;
    assert!(output.as_ref().is_ok_and(|output| output.status.success()), "{words:?}: {output:?}");
    std::fs::remove_dir_all(folder).expect("it was just made");
    Run { figures: [time], result: String::new() }
}

pub fn recording() {
    let paths = ["../../release/snug", "libsnug.so", "system", "recorded"]
        .map(|name| beside_this(name).display().to_string());
    let [snug, library, system, recorded] = paths.each_ref().map(String::as_str);
    let heaptrack: &[&str] = &["heaptrack", "--output", "heap"];
    let orders = concat!(".read ", env!("CARGO_MANIFEST_DIR"), "/workloads/orders.sql");
    let rows = [
        ("SQLite".into(), vec!["sqlite3", ":memory:", orders]),
        ("json".into(), vec![system, "json", "5000"]),
        ("4 threads".into(), vec![system, "churn-4-threads"]),
    ];
    let fronts: [&[&str]; 3] =
        [&[snug, "run", "--library", library, "--trace", "trace", "--"], heaptrack, &[]];
    let columns = ["snug run --trace", "heaptrack", "unrecorded"];
    measure([TIME], &columns, &rows, 5, |program, column| run(&[fronts[column], program].concat()));

    let fronts = [vec![recorded], [heaptrack, &[system]].concat(), vec![system]];
    let columns = ["TraceFile::mapped", "heaptrack", "unrecorded"];
    measure([TIME], &columns, &rows[1..], 5, |program, column| {
        run(&[&fronts[column], &program[1..]].concat())
    });
}
