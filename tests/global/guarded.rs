//! Guarded blocks in a Rust program. Each test has a process to itself.
#![cfg(has_guard)]

use crate::common::process::{alone, case, is_emulated, spawn};
use crate::common::{Rng, layout};
use crate::{GLOBAL, allocate_a_little};
use snugalloc::{Setting, SnugAlloc};
use std::alloc::GlobalAlloc;
use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::thread;

/// The signal that ends the process of a `case`, and what it prints.
fn outcome_of(case: &str) -> (Option<i32>, String) {
    let output = spawn(case);
    (output.status.signal(), String::from_utf8_lossy(&output.stderr).into_owned())
}

fn descend(depth: usize) -> usize {
    if black_box(true) { descend(black_box(depth + 1)) + black_box([depth; 20])[7] } else { 0 }
}

/// A function that saves nothing on its stack.
#[inline(never)]
unsafe fn look(place: *const u64) -> u64 {
    // SAFETY: it is not: the callers have the bugs.
    unsafe { place.read_volatile() }
}

#[test]
fn a_fault_is_reported_with_its_stacks_and_others_reach_rusts_handler() {
    if let Some(case) = case() {
        // Where pages are large, the test harness's own blocks would fill the pool.
        GLOBAL.set(Setting::Guard(1)).unwrap();
        let mut scores = black_box(vec![1u64; 40]);
        let first = scores.as_ptr();
        // SAFETY: it is not: these are the bugs.
        unsafe {
            match &*case {
                "freed" => thread::spawn(move || drop(scores)).join().unwrap(),
                "grown" => scores.push(1),
                "overrun" => _ = black_box(look(first.add(40))),
                "overflow" => _ = descend(0),
                _ => _ = black_box(look(std::ptr::dangling())),
            }
            black_box(look(first.add(9)));
        }
        return;
    }
    let frames_after = |said: &str, title: &str| {
        let lines = said.lines().skip_while(|line| !line.contains(title)).skip(1);
        lines.take_while(|line| line.contains(" 0x") && line.contains("(build id")).count()
    };
    for case in ["freed", "grown"] {
        let (signal, said) = outcome_of(case);
        assert!(signal == Some(libc::SIGSEGV) && said.matches("use after free").count() == 1, "{said}");
        assert!(
            said.contains("72 bytes into a block of 320 bytes") && (is_emulated() || said.contains("a read")),
            "{said}"
        );
        assert!(
            ["accessed by", "allocated by", "freed by"].iter().all(|title| frames_after(&said, title) >= 4),
            "{said}"
        );
    }
    let (signal, said) = outcome_of("overrun");
    assert!(
        signal == Some(libc::SIGSEGV) && said.contains("overrun") && !said.contains("freed by"),
        "{said}"
    );
    let (signal, said) = outcome_of("wild");
    assert!(signal == Some(libc::SIGSEGV) && !said.contains("snugalloc"), "{said}");
    let (signal, said) = outcome_of("overflow");
    assert!(
        is_emulated() || (signal == Some(libc::SIGABRT) && said.contains("has overflowed its stack")),
        "{said}"
    );
}

/// The share of `count` blocks of up to `most` bytes that are guarded, which are told by where the first lies.
fn guarded_share(heap: &SnugAlloc, pool: usize, count: usize, most: usize) -> f64 {
    let mut rng = Rng(3);
    let is_guarded = |_: &usize| {
        let layout = layout(rng.size(most), 8);
        // SAFETY: the size is not zero, and the block is freed with its layout.
        let block = unsafe { Some(heap.alloc(layout)).inspect(|&block| heap.dealloc(block, layout)) };
        block.is_some_and(|block| block.addr() >> 25 == pool)
    };
    (0..count).filter(is_guarded).count() as f64 / count as f64
}

#[test]
fn about_one_block_in_so_many_is_guarded_until_that_is_turned_off() {
    alone(|| {
        let heap = SnugAlloc::with_limit(4 << 20);
        heap.set(Setting::Guard(1)).unwrap();
        // SAFETY: the size is not zero, and the block is freed with its layout.
        let block = unsafe { heap.alloc(layout(5000, 8)) };
        assert_eq!(
            (heap.metrics().used_bytes, heap.stats().used_bytes, heap.held_bytes()),
            (5000, 5000, 5000)
        );
        assert_eq!(guarded_share(&heap, block.addr() >> 25, 1000, 3000), 1.0);
        // Blocks of many sizes often miss so small a cache, and those of one size never do. The distances rise, because the
        // one that was drawn before a change still has to run out.
        for (one_in, most) in [(20, 3000), (20, 8), (1000, 3000), (1000, 8)] {
            heap.set(Setting::Guard(one_in)).unwrap();
            let times =
                guarded_share(&heap, block.addr() >> 25, 400 * one_in as usize, most) * f64::from(one_in);
            assert!((0.8..1.25).contains(&times), "{one_in}, {most}: {times}");
        }
        heap.set(Setting::Guard(0)).unwrap();
        assert_eq!(guarded_share(&heap, block.addr() >> 25, 10_000, 3000), 0.0);
        // SAFETY: the block is live, and has this layout.
        unsafe { heap.dealloc(block, layout(5000, 8)) };
        assert_eq!((heap.stats().used_bytes, heap.check()), (0, Ok(())));
    });
}

#[test]
#[cfg_attr(emulated, ignore = "an emulator keeps its resident size to itself")]
fn threads_work_as_ever_and_the_pool_stays_within_2_mib() {
    alone(|| {
        let work = || {
            thread::scope(|scope| {
                (0..4).for_each(|_| _ = scope.spawn(|| (0..5).for_each(|_| allocate_a_little())))
            })
        };
        let resident = || (GLOBAL.trim(), crate::common::process::status("RssAnon:")).1;
        work();
        let before = resident();
        GLOBAL.set(Setting::Guard(2)).unwrap();
        work();
        /// Each path through the recursion is another site.
        fn keep(depth: usize, kept: &mut Vec<Vec<u8>>) {
            kept.push(vec![1]);
            if depth > 0 {
                black_box(keep as fn(usize, &mut Vec<Vec<u8>>))(depth - 1, kept);
                keep(depth - 1, kept);
                black_box(depth);
            }
        }
        let mut kept = Vec::new();
        keep(11, &mut kept);
        let growth = resident().saturating_sub(before);
        assert!((128 << 10..=2 << 20).contains(&growth), "{growth}");
        GLOBAL.check().unwrap();
    });
}
