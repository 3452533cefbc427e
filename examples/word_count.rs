//! Counts the words of a file on every core, with `SnugAlloc` as the global allocator.
//!
//! ```sh
//! cargo run --release --example word_count -- FILE
//! ```

use snugalloc::SnugAlloc;
use std::cmp::Reverse;
use std::collections::HashMap;
use std::io::{self, Write};
use std::process::ExitCode;
use std::{env, fs, thread};

#[global_allocator]
static ALLOCATOR: SnugAlloc = SnugAlloc::new();

type Counts = HashMap<String, usize>;

fn count(lines: &[&str]) -> Counts {
    let mut counts = Counts::new();
    for word in lines.iter().flat_map(|line| line.split(|letter: char| !letter.is_alphanumeric())) {
        if !word.is_empty() {
            *counts.entry(word.to_lowercase()).or_default() += 1;
        }
    }
    counts
}

fn report(text: &str, out: &mut impl Write) -> io::Result<()> {
    let lines: Vec<&str> = text.lines().collect();
    let threads = thread::available_parallelism().map_or(2, usize::from).max(2);
    let mut total = Counts::new();
    thread::scope(|scope| {
        let shares = lines.chunks(lines.len().div_ceil(threads).max(1));
        let workers: Vec<_> = shares.map(|share| scope.spawn(|| count(share))).collect();
        for (word, count) in
            workers.into_iter().flat_map(|worker| worker.join().expect("counting cannot panic"))
        {
            *total.entry(word).or_default() += count;
        }
    });

    let mut ranking: Vec<(&String, &usize)> = total.iter().collect();
    ranking.sort_by_key(|&(word, count)| (Reverse(count), word));
    writeln!(out, "{} words, {} different", total.values().sum::<usize>(), total.len())?;
    ranking.iter().take(10).try_for_each(|(word, count)| writeln!(out, "{count:>9} {word}"))?;
    writeln!(out, "\n{}\nheld      {} bytes", ALLOCATOR.stats(), ALLOCATOR.held_bytes())
}

fn main() -> ExitCode {
    let Some(path) = env::args_os().nth(1) else {
        eprintln!("usage: word_count FILE");
        return ExitCode::from(2);
    };
    match fs::read(&path).and_then(|bytes| report(&String::from_utf8_lossy(&bytes), &mut io::stdout())) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            eprintln!("word_count: {}: {error}", path.display());
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
