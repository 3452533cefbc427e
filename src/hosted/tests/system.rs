//! `SnugAlloc` against a system that counts its calls, refuses them, and has a clock that we move.

use crate::SnugAlloc;
use crate::hosted::backend::purge::Cursor;
use crate::hosted::backend::router::MAX_FITTED;
use crate::hosted::chunks::chunk::CHUNK;
use crate::hosted::common::budget::Purge;
use crate::hosted::common::effort::Effort;
use crate::os::Syscall;
use crate::os::{Hold, Mutex, test_seam};
use crate::support::config::HARDENED;
use core::alloc::{GlobalAlloc, Layout};
use core::slice;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::vec::Vec;

const SIZES: [usize; 7] = [24, 3000, 100_000, 600_000, 4 << 20, 5 << 20, 41 << 20];
/// For tests whose blocks stay mapped: on 32 bits, address space is short.
const FEW_SIZES: [usize; 4] = [24, 3000, 100_000, 600_000];

fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

/// Every kind of call, each of which may fail. Gives the number that did.
fn exercise(allocator: &SnugAlloc) -> usize {
    let mut failures = 0;
    for (size, align) in SIZES.map(|size| (size, 8)).into_iter().chain([(64, 1 << 20), (64, 64 << 20)]) {
        for new_size in [size / 3, size + size / 2] {
            // SAFETY: each block is used within its layout, and freed once.
            unsafe {
                let block = allocator.alloc_zeroed(layout(size, align));
                if block.is_null() {
                    failures += 1;
                    continue;
                }
                let marks = || (0..size).step_by(size / 7 + 1);
                assert!(
                    block.addr().is_multiple_of(align) && marks().all(|at| block.add(at).replace(9) == 0)
                );
                let moved = allocator.realloc(block, layout(size, align), new_size);
                failures += usize::from(moved.is_null());
                let (block, size) = if moved.is_null() { (block, size) } else { (moved, new_size) };
                assert!(block.addr().is_multiple_of(align));
                assert!(marks().take_while(|&at| at < size).all(|at| block.add(at).read() == 9));
                allocator.dealloc(block, layout(size, align));
            }
        }
        allocator.check().unwrap();
        allocator.trim();
    }
    failures
}

fn recovers(allocator: &SnugAlloc) {
    assert_eq!((allocator.stats().used_blocks, exercise(allocator)), (0, 0));
    assert_eq!((allocator.held_bytes(), allocator.stats().total_bytes), (0, 0));
}

#[test]
fn any_call_may_fail_once_or_from_then_on() {
    let (failures, calls) = test_seam::refusing(0..0, None, || exercise(&SnugAlloc::new()));
    assert!(failures == 0 && calls > 30);
    let mut failures = 0;
    let is_slow = HARDENED || cfg!(emulated);
    for first in (0..calls).step_by(if is_slow { 29 } else { 1 }) {
        for refused in [first..first + 1, first..usize::MAX] {
            let allocator = SnugAlloc::new();
            failures += test_seam::refusing(refused, None, || exercise(&allocator)).0;
            recovers(&allocator);
        }
    }
    assert!(failures > calls / 29);
}

#[test]
fn only_a_refused_mapping_fails_an_ordinary_request() {
    for kind in [Syscall::Remap, Syscall::Advise] {
        let allocator = SnugAlloc::new();
        assert_eq!(test_seam::refusing(0..usize::MAX, Some(kind), || exercise(&allocator)).0, 0, "{kind:?}");
        recovers(&allocator);
    }
    let allocator = SnugAlloc::new();
    test_seam::refusing(0..usize::MAX, Some(Syscall::Unmap), || exercise(&allocator));
    recovers(&allocator);
}

#[test]
fn with_no_new_mappings_a_very_large_block_comes_from_a_chunk() {
    let allocator = SnugAlloc::new();
    // SAFETY: the sizes are not zero.
    let allocate = |size: usize| unsafe { allocator.alloc(layout(size, 8)) }.addr();
    let is_in_chunk =
        |block: usize| allocator.instance().unwrap().backend.arenas.chunk_map.find(block).is_some();
    let blocks = [(); 20].map(|()| allocate(MAX_FITTED - 64));
    // Seven fill a chunk, and the first of those keeps it mapped.
    let chunk = blocks
        .iter()
        .map(|block| block / CHUNK)
        .find(|&chunk| blocks.iter().filter(|it| *it / CHUNK == chunk).count() == 7);
    for block in blocks.into_iter().filter(|block| Some(block / CHUNK) == chunk).skip(1) {
        // SAFETY: the block is live, and has this layout.
        unsafe {
            allocator.dealloc(core::ptr::with_exposed_provenance_mut(block), layout(MAX_FITTED - 64, 8))
        };
    }
    let block = test_seam::refusing(0..usize::MAX, None, || allocate(5 * MAX_FITTED)).0;
    assert!(is_in_chunk(block) || cfg!(windows));
}

#[test]
fn pages_count_as_zero_only_if_the_system_made_them_so() {
    let allocator = SnugAlloc::new();
    for size in &SIZES[..6] {
        // SAFETY: each block is used within its layout, and freed once.
        unsafe {
            let block = allocator.alloc(layout(*size, 8));
            block.write_bytes(0xff, *size);
            allocator.dealloc(block, layout(*size, 8));
            assert_eq!(test_seam::refusing(0..usize::MAX, None, || allocator.trim()).0, 0);
            let block = allocator.alloc_zeroed(layout(*size, 8));
            assert!(slice::from_raw_parts(block, *size).iter().all(|&byte| byte == 0));
            allocator.dealloc(block, layout(*size, 8));
        }
    }
}

#[test]
fn pages_that_cannot_be_discarded_go_with_their_chunk() {
    let allocator = SnugAlloc::new();
    // SAFETY: the block is freed with its layout.
    unsafe { allocator.dealloc(allocator.alloc(layout(1 << 20, 8)), layout(1 << 20, 8)) };
    assert!(test_seam::refusing(0..usize::MAX, Some(Syscall::Advise), || allocator.trim()).0 >= 1 << 20);
    assert_eq!((allocator.held_bytes(), allocator.stats().total_bytes), (0, 0));
}

#[test]
fn a_loop_over_one_block_makes_no_system_calls() {
    test_seam::stop_clock(0);
    let borders = [16 << 10, 128 << 10, 1 << 20, 4 << 20, 8 << 20];
    for size in borders.into_iter().flat_map(|border| [border - 1, border, border + 1]) {
        let allocator = SnugAlloc::new();
        let cycle = || {
            (0..40)
                // SAFETY: the block is freed with its layout.
                .for_each(|_| unsafe { allocator.dealloc(allocator.alloc(layout(size, 8)), layout(size, 8)) })
        };
        cycle();
        // A hardened build unmaps a large block at once.
        assert!(
            test_seam::refusing(0..0, None, cycle).1 == 0 || (HARDENED && size >= MAX_FITTED - 1),
            "{size}"
        );
    }
}

#[test]
fn an_impossible_size_maps_nothing() {
    let allocator = SnugAlloc::new();
    for size in (0..=4096).map(|less| isize::MAX as usize - less) {
        // SAFETY: the size is not zero.
        let allocate = || unsafe { allocator.alloc(layout(size, 1)) }.addr();
        assert_eq!(test_seam::refusing(0..0, None, allocate), (0, 0));
    }
}

#[test]
fn dirty_memory_goes_back_after_two_epochs_and_not_before() {
    test_seam::stop_clock(u32::MAX - 500);
    let allocator = SnugAlloc::new();
    // SAFETY: each block is freed once, with its layout.
    unsafe {
        let burst = SIZES[..6].iter().flat_map(|&size| [layout(size, 8); 4]);
        let blocks: Vec<_> = burst.map(|layout| (allocator.alloc(layout), layout)).collect();
        blocks.into_iter().for_each(|(block, layout)| allocator.dealloc(block, layout));
        let held = allocator.held_bytes();
        for step in 1..=40 {
            test_seam::stop_clock((u32::MAX - 500).wrapping_add(step * 25));
            (0..8).for_each(|_| allocator.dealloc(allocator.alloc(layout(8, 8)), layout(8, 8)));
            assert!(step > 30 || allocator.held_bytes() >= held - (1 << 20), "step {step}");
        }
    }
    assert!(allocator.held_bytes() <= 256 << 10);
}

#[test]
fn advice_that_succeeds_and_does_nothing_is_found_out() {
    let allocator = SnugAlloc::new();
    // SAFETY: each block is used within its layout, and freed at most once.
    unsafe {
        assert!(!allocator.alloc(layout(8, 8)).is_null());
        // The system may stop heeding it at any time.
        for (is_ignored, size) in
            [false, true].into_iter().flat_map(|it| SIZES[1..4].iter().map(move |&size| (it, size)))
        {
            test_seam::IGNORES_ADVICE.set(is_ignored);
            let block = allocator.alloc(layout(size, 8));
            block.write_bytes(0xff, size);
            allocator.dealloc(block, layout(size, 8));
            // A large page of the system's may be shared with the block that stays.
            assert!(allocator.trim() + (128 << 10) >= size);
            let block = allocator.alloc_zeroed(layout(size, 8));
            assert!(slice::from_raw_parts(block, size).iter().all(|&byte| byte == 0), "{size}");
            allocator.dealloc(block, layout(size, 8));
        }
    }
}

#[test]
fn pages_that_were_refused_cost_one_call_an_epoch_and_go_back_when_they_can() {
    const SIZE: usize = MAX_FITTED / 4 * 3;
    test_seam::stop_clock(0);
    let allocator = SnugAlloc::new();
    let purge = |which: Purge, refused: usize| {
        let backend = &allocator.instance().unwrap().backend;
        test_seam::refusing(0..refused, Some(Syscall::Advise), || {
            backend.purge(which, &mut Cursor::default(), &mut { Effort::UNBOUNDED })
        })
    };
    // SAFETY: the first block is freed with its layout.
    unsafe {
        let block = allocator.alloc(layout(SIZE, 8));
        assert!(!allocator.alloc(layout(SIZE / 3, 8)).is_null());
        allocator.dealloc(block, layout(SIZE, 8));
    }
    assert_eq!(purge(Purge::Dirty, usize::MAX).0, 0);
    assert_eq!((purge(Purge::Stale, usize::MAX), allocator.check()), ((0, 1), Ok(())));
    assert!(purge(Purge::Stale, 0).0 >= SIZE - 65536 && allocator.check().is_ok());
}

#[test]
fn a_request_does_not_fail_for_what_another_only_tries_to_get() {
    let (allocator, stop) = (SnugAlloc::with_limit(64 << 20), AtomicBool::new(false));
    // SAFETY: the size is not zero, and a block is freed with its layout.
    let cycle = |size: usize| unsafe {
        let block = allocator.alloc(layout(size, 8));
        (!block.is_null()).then(|| allocator.dealloc(block, layout(size, 8))).is_some()
    };
    assert!(cycle(1 << 20));
    thread::scope(|scope| {
        // The limit allows each of their requests, and the system refuses them.
        let hopeless = || {
            test_seam::REFUSES_SLOWLY.set(true);
            let attempts = || (0..).take_while(|_| !stop.load(Relaxed)).any(|_| cycle((64 << 20) - 65536));
            assert!(!test_seam::refusing(0..usize::MAX, Some(Syscall::Map), attempts).0);
        };
        (0..3).for_each(|_| _ = scope.spawn(hopeless));
        let start = std::time::Instant::now();
        let failures =
            (0..).take_while(|_| start.elapsed().as_millis() < 1500).filter(|_| !cycle(200_000)).count();
        stop.store(true, Relaxed);
        assert_eq!(failures, 0);
    });
}

#[test]
fn a_block_shrinks_when_the_system_refuses_everything() {
    let allocator = SnugAlloc::new();
    // SAFETY: each block is live when it is used, with its latest layout.
    unsafe {
        let blocks = SIZES.map(|size| allocator.alloc(layout(size, 8)));
        blocks.iter().for_each(|block| block.write(7));
        test_seam::refusing(0..usize::MAX, None, || {
            for size in [200_000, 16384, 16, 8] {
                while !allocator.alloc(layout(size, 8)).is_null() {}
            }
            for (block, size) in blocks
                .into_iter()
                .zip(SIZES)
                .map(|(block, old)| (allocator.realloc(block, layout(old, 8), 9), 9))
            {
                assert!(!block.is_null() && block.read() == 7);
                allocator.dealloc(block, layout(size, 8));
            }
        });
    }
    allocator.check().unwrap();
    assert!(!allocator.may_have_mismatch());
}

#[test]
fn threads_may_be_numbered_from_zero() {
    let (lock, start) = (Mutex::new(0_usize), Barrier::new(3));
    let count = |name: usize| {
        test_seam::THREAD_NAME.set(Some(name));
        start.wait();
        for round in 0..2000 {
            if round % 2 == 0 {
                lock.hold();
            }
            let mut guard = lock.lock();
            let before = core::hint::black_box(*guard);
            thread::yield_now();
            *guard = before + 1;
            drop(guard);
            lock.let_go();
        }
    };
    thread::scope(|scope| (0..3).for_each(|name| _ = scope.spawn(move || count(name))));
    assert_eq!(*lock.lock(), 6000);
}

#[test]
fn calls_go_on_when_a_thread_was_killed_with_the_locks() {
    let (allocator, dying) = (SnugAlloc::new(), Barrier::new(2));
    let survivor = || {
        // SAFETY: each block is live when it is used, with its latest layout.
        unsafe {
            let blocks: Vec<_> = FEW_SIZES
                .repeat(4)
                .into_iter()
                .map(|size| (allocator.alloc(layout(size, 8)), size))
                .collect();
            blocks.iter().for_each(|(block, _)| block.write(7));
            dying.wait();
            dying.wait();
            test_seam::OTHERS_WERE_KILLED.set(true);
            for (block, size) in blocks {
                let moved = allocator.realloc(block, layout(size, 8), size / 8 + 200_000);
                assert_eq!(moved.read(), 7);
                allocator.dealloc(moved, layout(size / 8 + 200_000, 8));
                let zeroed = allocator.alloc_zeroed(layout(size, 4096));
                assert!(zeroed.addr().is_multiple_of(4096) && zeroed.add(size - 1).read() == 0);
                allocator.dealloc(zeroed, layout(size, 4096));
            }
        }
        assert_eq!(allocator.trim(), 0);
        crate::hosted::thread::with_local(crate::Local::retire);
    };
    thread::scope(|scope| {
        let survivor = scope.spawn(survivor);
        dying.wait();
        allocator.instance().unwrap().hold();
        dying.wait();
        let outcome = survivor.join();
        allocator.instance().unwrap().let_go();
        outcome.unwrap();
    });
}

#[test]
fn calls_that_interrupt_one_with_a_lock_are_served_and_do_no_harm() {
    let allocator = SnugAlloc::new();
    // SAFETY: each block is used within its layout, and freed once.
    unsafe {
        let allocate = |size: usize| (allocator.alloc(layout(size, 8)), layout(size, 8));
        let early = FEW_SIZES.map(allocate);
        let late = crate::hosted::thread::with_local(|local| {
            local.slow_call(|_| {
                let _arena = allocator.instance().unwrap().backend.arenas.arena(0).lock();
                allocator.dealloc(early[3].0, early[3].1);
                assert_eq!((allocator.trim(), allocator.stats().total_bytes), (0, 0));
                FEW_SIZES.map(allocate)
            })
        });
        for (block, layout) in late {
            block.add(layout.size() - 1).write(1);
            allocator.dealloc(block, layout);
        }
    }
    allocator.trim();
    assert_eq!((allocator.check(), allocator.stats().used_blocks), (Ok(()), FEW_SIZES.len()));
}

/// With 32 bits there are few places for chunks, and all may be taken by short ones that other mappings once blocked.
#[test]
#[cfg(all(target_os = "linux", not(emulated)))]
fn a_chunk_that_was_left_short_grows_again_when_there_is_no_place_for_another() {
    use super::kernel::{Owned, alone};
    use crate::os::memory;
    alone(|allocator| {
        let in_blocked_chunk = |size: usize| {
            let block = Owned::unwritten(allocator, size);
            let (len, _) =
                allocator.instance().unwrap().backend.arenas.chunk_map.find(block.1.addr()).unwrap();
            let end = block.1.addr() / CHUNK * CHUNK + len;
            assert!(memory::extend(end..end + (64 << 10)));
            (block, end..end + (64 << 10))
        };
        let [(first, obstacle), _second] = [300_000, 400_000].map(in_blocked_chunk);
        // SAFETY: the obstacle was mapped above, and is not used.
        assert!(unsafe { memory::unmap(obstacle) });
        test_seam::LACKS_ALIGNED_ROOM.set(true);
        let medium = [(); 8].map(|()| Owned::written(allocator, 100_000));
        assert_eq!(medium[7].1.addr() / CHUNK, first.1.addr() / CHUNK);
        allocator.check().unwrap();
    });
}
