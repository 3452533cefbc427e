//! What the settings, metrics and compaction of a server cost, and what compaction leaves.

use crate::profiles::{Start, cost};
use crate::programs::standard;
use crate::runs::beside_this;
use crate::table::geometric_mean;
use snugalloc::{Setting, SnugAlloc};
use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::process::Command;
use std::time::Instant;

/// The Rust program, or the one on the C library, with a variable that is set if it `is_on`.
fn with(is_c: bool, is_on: bool, name: &str, value: &str) -> Command {
    let mut command = Command::new(beside_this(if is_c { "system" } else { "snug" }));
    command
        .envs(is_c.then(|| ("LD_PRELOAD", beside_this("libsnug.so"))))
        .envs(is_on.then_some((name, value)));
    command
}

pub fn settings() {
    const SETTINGS: [(&str, Start, usize); 4] = [
        ("guard, Rust", |is_on, _| with(false, is_on, "SNUG_GUARD", "200000"), 21),
        ("guard, C", |is_on, _| with(true, is_on, "SNUG_GUARD", "200000"), 21),
        ("a limit", |is_on, _| with(false, is_on, "SNUG_LIMIT", "8G"), 5),
        ("SNUG_HUGE_PAGES=0", |is_on, _| with(false, is_on, "SNUG_HUGE_PAGES", "0"), 5),
    ];
    let print = |name: &str, ratios: [f64; 4]| {
        println!("| {name} | {} |", ratios.map(|it| format!("{it:.3}")).join(" | "))
    };
    println!("| Time with ÷ without | {} |\n|---|{}", SETTINGS.map(|it| it.0).join(" | "), "--:|".repeat(4));
    let row = |&(program, ..): &crate::programs::Program| {
        let ratios = SETTINGS.map(|(_, start, rounds)| cost(start, rounds, program, &beside_this(".")));
        print(program, ratios);
        ratios
    };
    let rows: Vec<[f64; 4]> = standard::ALL.iter().map(row).collect();
    print("**Mean**", std::array::from_fn(|column| geometric_mean(rows.iter().map(|row| row[column]))));
}

/// The nanoseconds of one call of `work`, in the best of several rounds of `count`.
fn nanos(count: usize, mut work: impl FnMut(usize)) -> f64 {
    let mut round = |_| {
        let start = Instant::now();
        (0..count).for_each(&mut work);
        start.elapsed().as_secs_f64() * 1e9 / count as f64
    };
    (0..15).map(&mut round).fold(f64::MAX, f64::min)
}

/// The time of an allocation and a free of 100 bytes, on each of the `heaps` in turn.
fn pair(heaps: &[SnugAlloc], count: usize) -> f64 {
    let (layout, mut turns) = (Layout::new::<[u8; 100]>(), heaps.iter().cycle());
    nanos(count, |_| {
        let heap = turns.next().expect("there is a heap");
        // SAFETY: the size is not zero, and the block is freed with its layout.
        unsafe { heap.dealloc(black_box(heap.alloc(layout)), layout) }
    })
}

pub fn serving() {
    let print = |name: &str, nanos: f64| println!("| {name} | {nanos:.1} |");
    println!("| Call | ns |\n|---|--:|");
    for count in [1, 10, 100, 1000] {
        let tenants: Vec<SnugAlloc> = (0..count).map(|_| SnugAlloc::with_limit(8 << 20)).collect();
        print(&format!("A pair, in turns among {count}"), pair(&tenants, 500_000));
    }
    let (counted, guarded, large) = ([SnugAlloc::new()], [SnugAlloc::new()], SnugAlloc::new());
    black_box(counted[0].thread_bytes());
    print("A pair, counted for the thread", pair(&counted, 500_000));
    for (name, one_in, count) in [("A guarded pair", 1, 2000), ("A pair beside guarded ones", 0, 500_000)] {
        guarded[0].set(Setting::Guard(one_in)).expect("this system has guarded blocks");
        print(name, pair(&guarded, count));
    }
    for size in (16..2048).cycle().take(2 << 20) {
        // SAFETY: the size is not zero.
        black_box(unsafe { large.alloc(Layout::from_size_align(size, 8).expect("the size is small")) });
    }
    print("metrics(), on 2 GiB", nanos(1000, |_| _ = black_box(large.metrics())));
    print("stats(), on 2 GiB", nanos(1, |_| _ = black_box(large.stats())));
}

pub fn compaction() {
    println!(
        "| Sizes | Order | Before | Highest | After | Moved in pass 1 | 2 | 3 | ns in pass 1 | 3 | ns of a free |"
    );
    println!("|---|---|{}", "--:|".repeat(9));
    for sizes in ["64-64", "16-256", "16-1024", "16-2048", "16~4096", "16~65536", "1100-8000"] {
        // In a pause, upkeep splits many of the sparse slabs.
        for order in ["shuffled", "newest", "oldest 1500"] {
            let mut command = Command::new(beside_this("compaction"));
            command.env("LD_PRELOAD", beside_this("libsnug.so")).args([sizes, "200"]).args(order.split(' '));
            let output = command.output().expect("scripts/compare builds it");
            assert!(output.status.success(), "{sizes} {order}: {output:?}");
            let figures: Vec<&str> =
                str::from_utf8(&output.stdout).unwrap_or_default().split_whitespace().collect();
            println!("| {sizes} | {order} | {} |", figures.join(" | "));
        }
    }
}
