//! Memory that nobody wrote is not resident, and address space follows use.

use super::kernel::{MIB, Owned, alone, faults_and_calls, growth, status};
use crate::SnugAlloc;
use crate::hosted::backend::router::MAX_FITTED;
use std::vec::Vec;

/// A figure of `/proc/self/smaps_rollup`, in bytes.
fn rollup(key: &str) -> usize {
    let text = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap();
    text.lines()
        .find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse::<usize>().ok())
        .unwrap()
        << 10
}

fn are_huge_pages_on() -> bool {
    std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled")
        .is_ok_and(|it| !it.contains("[never]"))
}

#[test]
fn zeroing_a_sparse_table_again_touches_only_what_was_written() {
    alone(|allocator| {
        for size in [300_000, 2 * MIB, 40 * MIB] {
            let resident = growth(|| {
                for round in 0..20 {
                    let (table, place) = (Owned::zeroed(allocator, size), size / 21 * (round + 1));
                    assert!((0..=20).all(|earlier| table.bytes()[size / 21 * earlier] == 0), "{size}");
                    drop(table.with_ones(place..place + 1));
                }
            });
            assert!(resident < 250 << 10, "{size}: {resident}");
        }
    });
}

#[test]
fn a_zeroed_block_is_zero_behind_any_run_of_zeros() {
    alone(|allocator| {
        const SIZE: usize = 20 * MIB + 100;
        // The first round teaches the allocator to keep the mapping.
        for written in [0..SIZE, 0..SIZE, 5..6, 4 * MIB..4 * MIB + 1, 9 * MIB..10 * MIB, SIZE - 1..SIZE, 0..0]
        {
            let block = Owned::zeroed(allocator, SIZE);
            assert!(block.bytes().chunks(4096).all(|page| page == &[0; 4096][..page.len()]));
            drop(block.with_ones(written));
        }
    });
}

#[test]
fn reallocation_moves_what_was_written_and_nothing_else() {
    alone(|allocator| {
        let marks = [0..20_000, 150_000..150_001, 262_143..262_144];
        let new = || marks.iter().cloned().fold(Owned::zeroed(allocator, 256 << 10), Owned::with_ones);
        // The moves also land in dirty pages, which must not show through.
        drop(Owned::written(allocator, MAX_FITTED / 2));
        let mut buffers: Vec<_> = (0..20).map(|_| new()).collect();
        let resident = growth(|| {
            for size in (19..25).map(|bits| 1 << bits) {
                buffers = buffers.drain(..).map(|buffer| buffer.resized(size)).collect();
            }
        });
        let expected = new();
        assert!(buffers.iter().all(|buffer| buffer.bytes()[..256 << 10] == *expected.bytes()));
        assert!(resident < 10 * MIB, "{resident}");
    });
}

#[test]
fn growing_a_large_block_copies_nothing() {
    alone(|allocator| {
        let buffers =
            [8, 8, 8, MIB].map(|align| Owned::aligned(allocator, 20 * MIB, align).with_ones(0..4 * MIB));
        let (faults, _) = faults_and_calls(|| {
            let grown = buffers.map(|buffer| buffer.resized(70 * MIB));
            assert!(grown.iter().all(|buffer| buffer.bytes()[4 * MIB - 1] == 1));
        });
        assert!(faults < 50, "{faults}");
    });
}

#[test]
fn aligned_blocks_cost_their_size() {
    alone(|_| {
        for (size, align) in
            [(512, 512), (1024, 1024), (2048, 2048), (4096, 512), (4096, 4096), (8192, 4096), (65536, 65536)]
        {
            let (allocator, count) = (SnugAlloc::new(), 16 * MIB / size);
            let pool = |_| {
                (Owned::aligned(&allocator, size, align).with_ones(0..size), Owned::written(&allocator, 16))
            };
            let blocks: Vec<_> = (0..count).map(pool).collect();
            // Up to a huge page lies unused at the top.
            assert!(allocator.held_bytes() < 19 * MIB, "{size} at {align}: {allocator:?}");
            assert!(
                blocks.iter().all(|(block, _)| block.bytes()[size - 1] == 1) && allocator.check().is_ok()
            );
            let snapshot = allocator.snapshot().unwrap();
            assert!(
                crate::inspect::Snapshot::from_blocks(usize::MAX, &snapshot.blocks().collect::<Vec<_>>())
                    .is_ok()
            );
        }
    });
}

#[test]
fn huge_pages_come_only_after_ordinary_ones_were_written() {
    alone(|allocator| {
        let objects =
            |count: usize| (0..count).for_each(|_| core::mem::forget(Owned::written(allocator, 104)));
        let reserve = |size: usize, align: usize| {
            core::mem::forget(Owned::aligned(allocator, size, align).with_ones(0..64))
        };
        let mixed = growth(|| (0..200).for_each(|_| (objects(450), reserve(128_000, 8)).0));
        assert!(mixed < 12 * MIB && rollup("AnonHugePages:") == 0, "{mixed}");
        objects(200_000);
        assert!(rollup("AnonHugePages:") > 0 || !are_huge_pages_on());
        // What was measured of small blocks says nothing of these.
        let sparse = growth(|| (0..400).for_each(|_| (reserve(256, 65536), reserve(100_000, 8)).0));
        assert!(sparse < 8 * MIB, "{sparse}");
    });
}

#[test]
fn large_blocks_that_are_not_written_end_the_huge_pages() {
    alone(|allocator| {
        const SIZE: usize = 7 * MIB;
        let sparse =
            || (0..7).fold(Owned::unwritten(allocator, SIZE), |it, at| it.with_ones(at * MIB..at * MIB + 1));
        let unguessed = growth(|| (0..4).for_each(|_| core::mem::forget(sparse())));
        assert!(unguessed < MIB || rollup("AnonHugePages:") > 0 && is_always_huge(), "{unguessed}");
        let in_turns =
            growth(|| (0..12).for_each(|_| core::mem::forget((Owned::written(allocator, SIZE), sparse()))));
        assert!(rollup("AnonHugePages:") > 0 || !are_huge_pages_on());
        assert!(in_turns < 15 * SIZE || is_always_huge(), "{in_turns}");
    });
}

/// Such a system gives them to every mapping that has not refused them, as it does glibc's.
fn is_always_huge() -> bool {
    std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled")
        .is_ok_and(|it| it.contains("[always]"))
}

/// Otherwise the kernel keeps all of it, and charges for it. It counts the splits for the whole system.
#[test]
fn a_huge_page_is_split_before_a_part_of_it_goes_back() {
    let splits = || {
        let text = std::fs::read_to_string("/proc/vmstat").unwrap();
        text.lines().find_map(|line| line.strip_prefix("thp_split_page ")?.parse::<usize>().ok()).unwrap_or(0)
    };
    alone(|allocator| {
        let blocks: Vec<_> = (0..80 * MIB / 200).map(|_| Owned::written(allocator, 200)).collect();
        let (huge, before) = (rollup("AnonHugePages:") / (2 * MIB), splits());
        let _survivors: Vec<_> = blocks.into_iter().step_by(4000).collect();
        allocator.trim();
        assert!(splits() - before >= huge / 2 && (huge > 0 || !are_huge_pages_on()), "{huge}");
    });
}

#[test]
fn an_arena_maps_little_more_than_it_uses() {
    alone(|allocator| {
        let before = status("VmSize:");
        for used in (1..=40).map(|mebibytes| mebibytes * MIB) {
            (0..MIB / 256).for_each(|_| core::mem::forget(Owned::unwritten(allocator, 256)));
            let mapped = status("VmSize:") - before;
            assert!(mapped < used + used / 2 + MIB, "{mapped} for {used}");
        }
    });
}
