//! The parts of resident memory, against what the kernel counts. Each test has a process to itself.
#![cfg(all(target_os = "linux", not(emulated)))]

use crate::common::process::{alone, status};
use crate::common::{HARDENED, Rng, layout};
use crate::measure::{Chain, MIB};
use snugalloc::{Resident, SnugAlloc};
use std::alloc::GlobalAlloc;
use std::sync::Barrier;
use std::{ptr, thread};

/// Runs `shape`, which is to call `look` for the parts of the heap that it is given.
fn with_heap(shape: impl FnOnce(&SnugAlloc, &(dyn Fn() -> Resident + Sync))) {
    alone(|| {
        let (heap, before) = (SnugAlloc::new(), status("RssAnon:"));
        shape(&heap, &|| {
            let (counted, parts) = (status("RssAnon:") - before, heap.stats().resident().unwrap());
            assert!(
                parts.total_bytes().abs_diff(counted) <= counted / 20,
                "the kernel has {counted}:\n{parts}"
            );
            // A snapshot finds them block by block.
            let snapshot = heap.snapshot().unwrap();
            let drawn = |part: fn(&Resident) -> usize| -> usize {
                snapshot.resident_cells().iter().map(|cell| part(&cell.parts)).sum()
            };
            let kinds: [fn(&Resident) -> usize; 4] = [
                |it| it.live_bytes + it.rounding_bytes,
                |it| it.cached_bytes,
                |it| it.idle_bytes,
                |it| it.pinned_bytes,
            ];
            for part in kinds {
                assert!(drawn(part).abs_diff(part(&parts)) <= counted / 40, "{}:\n{parts}", drawn(part));
            }
            parts
        });
    });
}

fn is_near(bytes: usize, truth: usize) -> bool {
    bytes.abs_diff(truth) <= truth / 20
}

#[test]
fn a_few_survivors_pin_what_would_otherwise_be_idle() {
    with_heap(|heap, look| {
        // A program that asks for its memory again gets to keep it.
        drop(Chain::new(heap, 200, 30 * MIB, true));
        let freed = Chain::new(heap, 200, 30 * MIB, true);
        assert!(is_near(look().live_bytes, 30 * MIB));
        drop(freed);
        let parts = look();
        assert!(parts.live_bytes + parts.pinned_bytes < MIB / 4 && parts.idle_bytes > 25 * MIB, "{parts}");

        let mut chain = Chain::new(heap, 200, 40 * MIB, true);
        for number in 0..chain.bytes / 200 {
            if number % 16 == 0 {
                // SAFETY: each block starts with the address of the one before it.
                chain.last = unsafe { ptr::with_exposed_provenance::<usize>(chain.last).read() };
            } else {
                chain.free_one();
            }
        }
        for _ in 0..2 {
            let parts = look();
            assert!(is_near(parts.live_bytes, 40 * MIB / 16) && parts.pinned_bytes > 35 * MIB, "{parts}");
            heap.trim();
        }
        let picture = heap.snapshot().unwrap().picture().to_string();
        assert!(picture.lines().nth(2).unwrap().matches('!').count() > 70, "{picture}");
    });
}

fn kernel_tells_zero_pages() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    release.split(['.', '-']).take(2).map(|number| number.trim().parse::<u32>().unwrap()).ge([6, 7])
}

#[test]
fn pages_that_were_only_read_do_not_count() {
    with_heap(|heap, look| {
        let period = if kernel_tells_zero_pages() { 4 } else { 1 };
        // SAFETY: the block is used within its size.
        unsafe {
            let table = heap.alloc_zeroed(layout(64 * MIB, 8));
            for (number, place) in (0..64 * MIB).step_by(4096).enumerate() {
                assert_eq!(table.add(place).read_volatile(), 0);
                table.add(place).write_bytes(1, usize::from(number % period == 0));
            }
        }
        look();
    });
}

#[test]
fn pages_that_were_never_written_do_not_count() {
    with_heap(|heap, look| {
        // The hardened build reads the blocks that it hands out.
        let would_count = HARDENED && !kernel_tells_zero_pages();
        let written = Chain::new(heap, 3000, 20 * MIB, true);
        let _untouched =
            [100_000, 2 * MIB, 9 * MIB].map(|size| Chain::new(heap, size, 40 * MIB, would_count));
        let parts = look();
        assert!(HARDENED || (written.bytes..2 * written.bytes).contains(&parts.live_bytes), "{parts}");
    });
}

#[test]
fn rounding_is_told_from_what_was_asked_for() {
    with_heap(|heap, look| {
        let exact = Chain::new(heap, 64, 16 * MIB, true);
        assert!(HARDENED || look().rounding_bytes < MIB / 4);
        let odd = [17, 257].map(|size| Chain::new(heap, size, 8 * MIB, true));
        let (mut rng, mut asked) = (Rng(1), exact.bytes + odd[0].bytes + odd[1].bytes);
        for size in (0..30_000).map(|_| rng.size(5000)) {
            // SAFETY: the block is written within its size.
            unsafe { heap.alloc(layout(size, 8)).write_bytes(1, size) };
            asked += size;
        }
        let (parts, truth) = (look(), heap.stats().used_bytes - asked);
        // The hardened build has no classes, and so one mean for all sizes.
        let error = truth / if HARDENED { 4 } else { 10 };
        assert!(parts.live_bytes.abs_diff(asked) <= error, "{asked} asked for, {truth} added:\n{parts}");
    });
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "it has no classes")]
fn a_few_late_requests_do_not_stand_for_a_whole_class() {
    with_heap(|heap, look| {
        let many = Chain::new(heap, 17, 8 * MIB, true);
        // These are of the same class, and are not rounded. Each misses the cache, which a trim empties.
        let _few = [24; 200].map(|size| (heap.trim(), Chain::new(heap, size, 1, true)));
        let parts = look();
        assert!(is_near(parts.live_bytes, many.bytes), "{parts}");
    });
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "it has no caches")]
fn sleeping_threads_have_cached_blocks() {
    with_heap(|heap, look| {
        let (_ballast, turn) = (Chain::new(heap, 1000, 32 * MIB, true), Barrier::new(9));
        let parts = thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    for size in (0..8).flat_map(|_| (1..=16).map(|step| 32 * step)) {
                        drop(Chain::new(heap, size, 16 << 10, true));
                    }
                    turn.wait();
                    turn.wait();
                });
            }
            turn.wait();
            (std::panic::catch_unwind(std::panic::AssertUnwindSafe(look)), turn.wait()).0.unwrap()
        });
        assert!(parts.cached_bytes > MIB / 8 && is_near(parts.live_bytes, 32 * MIB), "{parts}");
        heap.trim();
        assert_eq!(heap.stats().resident().unwrap().cached_bytes, 0);
    });
}

#[test]
fn touching_a_block_leaves_the_statistics_equal() {
    let heap = SnugAlloc::new();
    // SAFETY: the block is written within its size.
    let [before, after] = unsafe {
        let (block, before) = (heap.alloc_zeroed(layout(8 * MIB, 8)), heap.stats());
        block.write_bytes(1, 8 * MIB);
        [before, heap.stats()]
    };
    assert!(before == after && before.resident() != after.resident());
    assert_eq!(snugalloc::StaticHeap::<1024>::new().stats().resident(), None);
}
