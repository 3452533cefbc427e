//! Ways in which allocators have broken over sizes, alignment and contents, tried on each of ours.

use crate::common::process::is_emulated;
use crate::common::{HARDENED, Rng, Subject, layout, on_every_allocator, on_fixed_heaps};
use std::alloc::{GlobalAlloc, Layout};
use std::slice;

fn all_are(block: *mut u8, len: usize, byte: u8) -> bool {
    // SAFETY: the callers give a live block whose bytes have been written.
    let bytes = unsafe { slice::from_raw_parts(block, len) };
    bytes.first().is_none_or(|&first| first == byte && bytes[1..] == bytes[..len - 1])
}

/// Sizes on both sides of each border between classes, pages and mappings.
fn borders() -> impl Iterator<Item = usize> + Clone {
    let (max, finest) = if is_emulated() { (4 << 20, 7) } else { (8 << 20, 17) };
    let steps = (3..24).flat_map(move |bits| {
        (8..16).step_by(if bits > finest { 8 } else { 1 }).map(move |step| (step << bits) / 8)
    });
    steps.filter(move |&size| size <= max).flat_map(|size| [size - 5, size - 4, size, size + 1])
}

#[test]
fn sizes_near_the_largest_fail_and_change_nothing() {
    fn test(heap: &impl Subject) {
        for align in (0..28).map(|bits| 1 << bits) {
            let small = layout(100, align.min(4096));
            // SAFETY: the block is live until its one free, and each size is valid for its alignment.
            unsafe {
                let block = heap.alloc(small);
                block.write_bytes(5, 100);
                let before = heap.stats();
                for size in [0, 1, 3, 4, 7, 8, 15, 16, 4095, 4096].map(|less| isize::MAX as usize - less) {
                    if let Ok(huge) = Layout::from_size_align(size, align) {
                        assert!(heap.alloc(huge).is_null() && heap.alloc_zeroed(huge).is_null());
                        assert!(heap.realloc(block, small, size).is_null());
                    }
                }
                assert!(heap.stats() == before && all_are(block, 100, 5));
                heap.dealloc(block, small);
            }
        }
        heap.check().unwrap();
    }
    on_every_allocator!(1 << 16, test);
}

#[test]
fn every_alignment_holds_after_a_free_and_after_reallocation() {
    fn test(heap: &impl Subject) {
        for (align, size) in (0..=26).flat_map(|bits| [1, 100, 5000].map(|size| (1 << bits, size))) {
            // SAFETY: each block is live when it is used, with its latest layout.
            unsafe {
                let plain = [(); 3].map(|()| heap.alloc(layout(size, 1)));
                plain.into_iter().for_each(|block| heap.dealloc(block, layout(size, 1)));
                let (mut block, mut old) = (heap.alloc(layout(size, align)), size);
                block.write(9);
                for new in [size * 3, 200_000, 7, 5 << 20, 6 << 20, 3] {
                    assert!(!block.is_null() && block.addr().is_multiple_of(align), "{old} at {align}");
                    (block, old) = (heap.realloc(block, layout(old, align), new), new);
                }
                assert!(block.addr().is_multiple_of(align) && block.read() == 9);
                heap.dealloc(block, layout(old, align));
            }
        }
        heap.check().unwrap();
    }
    on_every_allocator!(80 << 20, test);
}

/// An arena keeps the header of a block that starts at a multiple of 2 KiB in a table. A block that ends at such an address
/// needs no room for the next one's header, but a block of the same size elsewhere does.
#[test]
fn an_aligned_block_that_is_resized_to_a_round_size_holds_all_of_it() {
    fn test(heap: &impl Subject) {
        for align in (6..=13).map(|bits| 1 << bits) {
            // SAFETY: each block is live when it is used, with its latest layout.
            unsafe {
                let mut old = 150_000;
                let mut blocks = [(); 4].map(|()| heap.alloc(layout(old, align)));
                for new in [136 << 10, 140 << 10, 20 << 10, 24 << 10] {
                    blocks = blocks.map(|block| heap.realloc(block, layout(old, align), new));
                    blocks.iter().for_each(|block| block.write_bytes(0xff, new));
                    heap.check().unwrap();
                    assert!(blocks.iter().all(|&block| all_are(block, new, 0xff)), "{new} at {align}");
                    old = new;
                }
                blocks.into_iter().for_each(|block| heap.dealloc(block, layout(old, align)));
            }
        }
    }
    on_every_allocator!(4 << 20, test);
}

#[test]
fn reallocation_keeps_the_lesser_size_across_every_border() {
    fn test(heap: &impl Subject) {
        let (up, mut rng) = (borders().collect::<Vec<_>>(), Rng(1));
        let jumps: Vec<_> = (0..200).map(|_| up[rng.below(up.len())]).collect();
        // SAFETY: the blocks are live, with their latest layouts.
        unsafe {
            let (mut block, mut old) = (heap.alloc_zeroed(layout(1, 8)), 1);
            for (round, &new) in up.iter().chain(up.iter().rev()).chain(&jumps).enumerate() {
                let fence = heap.alloc(layout(24, 8));
                fence.write_bytes(0xfe, 24);
                block = heap.realloc(block, layout(old, 8), new);
                assert!(all_are(block, old.min(new), round as u8), "{old} to {new}");
                block.write_bytes((round + 1) as u8, new);
                assert!(all_are(fence, 24, 0xfe));
                heap.dealloc(fence, layout(24, 8));
                old = new;
            }
            heap.dealloc(block, layout(old, 8));
        }
        heap.check().unwrap();
    }
    on_every_allocator!(32 << 20, test);
}

#[test]
fn a_full_heap_shrinks_a_block_and_fails_to_grow_one() {
    fn test(heap: &impl Subject) {
        // SAFETY: the block is live, with its latest layout.
        unsafe {
            let block = heap.alloc(layout(1000, 8));
            block.write_bytes(6, 1000);
            while !heap.alloc(layout(1, 1)).is_null() {}
            assert!(heap.realloc(block, layout(1000, 8), 1100).is_null() && all_are(block, 1000, 6));
            assert!(heap.realloc(block, layout(1000, 8), 100) == block && all_are(block, 100, 6));
            assert!(!heap.alloc(layout(800, 8)).is_null());
        }
        heap.check().unwrap();
    }
    on_fixed_heaps!(8192, test);
}

#[test]
fn zeroed_memory_is_zero_after_a_dirty_block_and_after_trim() {
    fn test(heap: &impl Subject) {
        for (round, layout) in borders().map(|size| layout(size, 8)).enumerate() {
            // SAFETY: each block is used within its layout, and freed once.
            unsafe {
                for is_trimmed in [false, round % 3 == 0, false] {
                    let blocks = [(); 2].map(|()| heap.alloc_zeroed(layout));
                    for block in blocks {
                        assert!(all_are(block, layout.size(), 0), "{layout:?}");
                        block.write_bytes(0xff, layout.size());
                        heap.dealloc(block, layout);
                    }
                    if is_trimmed {
                        heap.trim();
                    }
                }
            }
        }
    }
    on_every_allocator!(17 << 20, test);
}

#[test]
fn freeing_everything_leaves_no_sliver() {
    fn test(heap: &impl Subject) {
        let (mut rng, empty) = (Rng(2), heap.stats());
        let layouts: Vec<_> = (0..3000).map(|_| layout(rng.size(600), 1 << rng.below(9))).collect();
        // SAFETY: each block is freed once, with its layout.
        unsafe {
            let mut blocks: Vec<_> = layouts.into_iter().map(|layout| (heap.alloc(layout), layout)).collect();
            assert!(blocks.iter().all(|(block, _)| !block.is_null()));
            rng.shuffle(&mut blocks);
            blocks.into_iter().for_each(|(block, layout)| heap.dealloc(block, layout));
        }
        heap.trim();
        assert_eq!(
            (heap.stats().free_blocks, heap.stats().free_bytes),
            (empty.free_blocks, empty.free_bytes)
        );
    }
    on_every_allocator!(1 << 20, test);
}

#[test]
fn the_largest_block_reported_can_be_had_with_no_more_memory() {
    fn test(heap: &impl Subject) {
        let (mut rng, mut rounds_with_room) = (Rng(3), 0);
        // SAFETY: each block is freed at most once, with its layout.
        unsafe {
            for round in 0..400 {
                heap.alloc(layout(rng.size(9000), 8));
                let (passing, size) = (layout(9 << 20, 8), heap.stats().total_bytes);
                if round % 50 == 49 && size > 16 << 20 {
                    heap.dealloc(heap.alloc(passing), passing);
                }
                let before = heap.stats();
                let largest = before.largest_free_block;
                if largest > 0 {
                    let block = heap.alloc(layout(largest, 8));
                    assert!(!block.is_null() && heap.stats().total_bytes <= before.total_bytes, "{before}");
                    heap.dealloc(block, layout(largest, 8));
                    rounds_with_room += 1;
                }
                assert!(heap.as_fixed().is_none() || heap.alloc(layout(largest.max(16) + 1, 8)).is_null());
            }
        }
        assert!(rounds_with_room >= 50, "{rounds_with_room}");
    }
    on_every_allocator!(1 << 17, test);
    test(&snugalloc::SnugAlloc::with_limit(if HARDENED { 1 << 20 } else { 3 << 20 }));
}

#[test]
fn a_fresh_snug_alloc_can_serve_most_of_its_chunk_and_is_not_called_fragmented() {
    let heap = snugalloc::SnugAlloc::new();
    // SAFETY: the size is not zero.
    assert!(!unsafe { heap.alloc(layout(100, 8)) }.is_null());
    let stats = heap.stats();
    assert!(stats.largest_free_block > stats.free_bytes / 8 * 7 && stats.fragmentation() < 0.01, "{stats}");
}

/// A block that is filled with its own `byte`.
struct Marked(*mut u8, Layout, u8);

#[test]
fn at_a_limit_shrinking_never_fails_and_a_request_that_fails_would_fail_again() {
    for (seed, limit) in [(1, 100_000), (2, 1 << 20), (3, 12 << 20)] {
        let (heap, mut rng) = (snugalloc::SnugAlloc::with_limit(limit), Rng(seed));
        let (mut live, mut failures, mut kept_in_place) = (Vec::<Marked>::new(), 0, 0);
        for round in 0..if HARDENED || is_emulated() { 3000 } else { 20_000 } {
            let (new, roll) = (layout(rng.size(limit / 2), 1 << rng.below(13)), rng.below(10));
            // SAFETY: each block is live when it is used, with its latest layout.
            unsafe {
                let old = (roll < 5 && !live.is_empty()).then(|| live.swap_remove(rng.below(live.len())));
                let attempt = || {
                    old.as_ref().map_or_else(|| heap.alloc(new), |old| heap.realloc(old.0, old.1, new.size()))
                };
                if let Some(Marked(block, layout, _)) = old.as_ref().filter(|_| roll < 2) {
                    heap.dealloc(*block, *layout);
                    continue;
                }
                let block = attempt();
                if block.is_null() {
                    assert!(old.as_ref().is_none_or(|old| old.1.size() < new.size()), "shrinking failed");
                    assert!(attempt().is_null(), "{new:?} failed only once");
                    failures += 1;
                    live.extend(old);
                    continue;
                }
                let align = old.as_ref().map_or(new.align(), |old| old.1.align());
                assert!(block.addr().is_multiple_of(align));
                if let Some(Marked(before, layout, byte)) = old {
                    assert!(all_are(block, layout.size().min(new.size()), byte));
                    kept_in_place +=
                        usize::from(block == before && new.size() * 2 < layout.size() && new.size() > align);
                }
                block.write_bytes(round as u8, new.size());
                live.push(Marked(block, layout(new.size(), align), round as u8));
            }
        }
        assert_eq!((heap.check(), heap.stats().used_blocks), (Ok(()), live.len()));
        // SAFETY: the blocks are live.
        live.into_iter().for_each(|Marked(block, layout, _)| unsafe { heap.dealloc(block, layout) });
        heap.trim();
        assert!(
            failures > 50 && (kept_in_place > 0 || HARDENED) && heap.held_bytes() == 0,
            "{failures} {kept_in_place}"
        );
    }
}

#[test]
fn a_cached_size_that_grows_at_a_limit_stays_one_that_a_cache_can_take() {
    for limit in (250_000..270_000).step_by(4096) {
        let heap = snugalloc::SnugAlloc::with_limit(limit);
        // SAFETY: each block is live when it is used, with its latest layout.
        unsafe {
            (0..40).for_each(|_| heap.dealloc(heap.alloc(layout(64, 8)), layout(64, 8)));
            let (block, _behind) = (heap.alloc(layout(117_000, 8)), heap.alloc(layout(3000, 8)));
            let grown = heap.realloc(block, layout(117_000, 8), 118_500);
            let (block, size) = if grown.is_null() { (block, 117_000) } else { (grown, 118_500) };
            assert!(HARDENED || heap.usage().mapped_blocks == 0);
            heap.dealloc(block, layout(size, 8));
        }
        heap.trim();
        heap.check().unwrap();
    }
}

#[test]
fn a_steady_cycle_levels_off() {
    fn test(heap: &impl Subject) {
        let (mut rng, mut early) = (Rng(4), None);
        let mut live = [(std::ptr::null_mut::<u8>(), layout(1, 1)); 200];
        for round in 0..if HARDENED || is_emulated() { 120_000 } else { 1_000_000 } {
            let (slot, new) = (&mut live[rng.below(200)], layout(rng.size(2000), 1 << rng.below(6)));
            // SAFETY: each block is freed once, with its layout.
            unsafe {
                if !slot.0.is_null() {
                    heap.dealloc(slot.0, slot.1);
                }
                *slot = (heap.alloc(new), new);
            }
            assert!(!slot.0.is_null());
            early = early.or_else(|| (round == 100_000).then(|| heap.stats().peak_used_bytes));
        }
        assert!(heap.stats().peak_used_bytes <= early.unwrap() * 3 / 2);
    }
    on_every_allocator!(1 << 17, test);
}

#[test]
fn growing_a_buffer_by_little_copies_a_linear_amount() {
    fn test(heap: &impl Subject) {
        const END: usize = 6 << 20;
        let step = if is_emulated() { 1021 } else { 61 };
        // Two buffers take turns where that is promised, so that each is in the other's way.
        let count = if heap.as_fixed().is_some() { 1 } else { 2 };
        // SAFETY: the blocks are live, with their latest layouts.
        unsafe {
            let (mut blocks, mut copied) =
                ((0..count).map(|_| heap.alloc(layout(1, 1))).collect::<Vec<_>>(), 0);
            for (old, block) in
                (1..END).step_by(step).flat_map(|old| (0..count).map(move |block| (old, block)))
            {
                let grown = heap.realloc(blocks[block], layout(old, 1), old + step);
                assert!(!grown.is_null());
                copied += if std::mem::replace(&mut blocks[block], grown) == grown { 0 } else { old };
            }
            assert!(copied <= 12 * END * count, "{copied}");
        }
    }
    on_every_allocator!(7 << 20, test);
}
