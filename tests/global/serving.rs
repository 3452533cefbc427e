//! Running a program on the global allocator: the environment, the purging thread, compaction and memory checkers.

use crate::GLOBAL;
use crate::common::process::{alone, case, spawn_with};
use snugalloc::{Compact, SnugAlloc};
use std::hint::black_box;

const MIB: usize = 1 << 20;

#[test]
fn the_environment_sets_each_allocator_and_a_bad_value_gets_one_line() {
    if case().is_some() {
        let limits = |heap: &SnugAlloc| {
            (heap.thread_bytes(), heap.metrics().limit_bytes, heap.metrics().soft_limit_bytes)
        };
        assert_eq!((limits(&GLOBAL).1, limits(&GLOBAL).2), (Some(64 * MIB), None));
        assert_eq!(
            [MIB, 100 * MIB].map(|own| limits(&SnugAlloc::with_limit(own)).1),
            [Some(MIB), Some(64 * MIB)]
        );
        assert!(Vec::<u8>::new().try_reserve(65 * MIB).is_err());
        drop(black_box(vec![vec![1u8; MIB]; 30]));
        return assert!(GLOBAL.metrics().idle_bytes >= 29 * MIB);
    }
    let output = spawn_with(
        "set",
        &[("SNUG_LIMIT", "64M"), ("SNUG_SOFT_LIMIT", "lots\n"), ("SNUG_PURGE_DELAY", "never")],
    );
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.lines().count() == 1, "{said}");
    assert!(said.starts_with("snugalloc: SNUG_SOFT_LIMIT=lots\\n is ignored: it must be a size"), "{said}");
}

#[test]
#[cfg(target_os = "linux")]
#[cfg_attr(emulated, ignore = "an emulator has threads of its own")]
fn the_purging_thread_stops_and_starts_again() {
    alone(|| {
        let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
        let before = threads();
        for runs in [true, true, false, false, true, false] {
            GLOBAL.set(snugalloc::Setting::PurgeThread(runs)).unwrap();
            // A thread that has been joined is listed for a moment longer.
            while threads() != before + usize::from(runs) {
                std::thread::yield_now();
            }
        }
    });
}

#[test]
fn boxes_vectors_and_strings_move_with_their_contents() {
    fn thin_out<T: Compact + Clone + PartialEq>(make: impl Fn(u8) -> T) {
        let mut values: Vec<_> = (0..20_000).map(|number| (number as u8, make(number as u8))).collect();
        values.retain(|(number, _)| number % 8 == 0);
        let moved =
            values.iter_mut().map(|(_, value)| value.compact()).filter(|&has_moved| has_moved).count();
        assert!(
            moved > values.len() / 2 && values.iter().all(|(number, value)| *value == make(*number)),
            "{moved}"
        );
    }
    alone(|| {
        thin_out(|number| Box::new([number; 200]));
        thin_out(|number| vec![u32::from(number); 300]);
        thin_out(|number| vec![number; 500].into_boxed_slice());
        thin_out(|number| format!("{number:700}"));
        thin_out(|number| format!("{number:90}").into_boxed_str());
        let mut roomy = Vec::<u64>::with_capacity(100);
        roomy.compact();
        assert_eq!(roomy.capacity(), 100);
        assert!(
            !(Box::new(()).compact()
                || String::new().compact()
                || vec![(); 9].compact()
                || vec![0; 8 * MIB].compact())
        );
        GLOBAL.check().unwrap();
    });
}

#[test]
fn on_the_systems_malloc_limits_and_metrics_still_work() {
    if case().is_some() {
        let before = (GLOBAL.metrics().used_bytes, GLOBAL.thread_bytes().allocated);
        let mut block = black_box(vec![0u8; 3 * MIB]);
        block.reserve_exact(MIB);
        assert!(block.try_reserve(16 * MIB).is_err());
        block.truncate(MIB);
        block.shrink_to_fit();
        block.compact();
        assert_eq!((GLOBAL.metrics().used_bytes - before.0, GLOBAL.metrics().refusals), (MIB, 1));
        assert_eq!(GLOBAL.thread_bytes().allocated - before.1, 8 * MIB as u64);
        assert_eq!(GLOBAL.stats().used_bytes, GLOBAL.stats().total_bytes);
        drop(block);
        return assert_eq!((GLOBAL.metrics().used_bytes, GLOBAL.check()), (before.0, Ok(())));
    }
    let output = spawn_with("malloc", &[("SNUG_USE_MALLOC", "1"), ("SNUG_LIMIT", "16M")]);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
#[ignore = "scripts/servers runs it under valgrind, and scripts/sanitizers under AddressSanitizer"]
fn bugs_for_a_checker() {
    #[inline(never)]
    fn lose() {
        (0..50).for_each(|_| std::mem::forget(black_box(vec![7u8; 3000])));
    }
    if std::env::var_os("SNUG_TEST_CHECKER").is_none() {
        return;
    }
    let (scores, mut row) = (black_box(vec![1u64; 40]), black_box(vec![0u32; 25]));
    let first = scores.as_ptr();
    drop(scores);
    // SAFETY: it is not: these are the bugs.
    unsafe {
        black_box(first.add(9).read_volatile());
        row.as_mut_ptr().add(25).write_volatile(1);
    }
    std::thread::spawn(lose).join().unwrap();
}
