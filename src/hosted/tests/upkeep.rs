//! When memory goes back, and who pays for it, by a clock that we move.

use crate::SnugAlloc;
use crate::hosted::chunks::chunk::page;
use crate::os::{Syscall, test_seam};
use crate::support::config::HARDENED;
use core::alloc::{GlobalAlloc, Layout};
use std::sync::{Barrier, mpsc};
use std::thread;
use std::vec::Vec;

const MIB: usize = 1 << 20;

/// Allocates `total` bytes in blocks of `size`, and frees them.
pub(super) fn burst(allocator: &SnugAlloc, size: usize, total: usize) {
    let layout = Layout::from_size_align(size, 8).unwrap();
    // SAFETY: each block is freed once, with its layout.
    unsafe {
        let blocks: Vec<_> = (0..total / size).map(|_| allocator.alloc(layout)).collect();
        blocks.into_iter().for_each(|block| allocator.dealloc(block, layout));
    }
}

/// One small call at the time `now`. Tells how many bytes went back during it.
pub(super) fn tick(allocator: &SnugAlloc, now: u32) -> usize {
    test_seam::stop_clock(now);
    let before = allocator.held_bytes();
    burst(allocator, 64, 64);
    before.saturating_sub(allocator.held_bytes())
}

/// An allocator that has learnt to keep `total` bytes dirty.
pub(super) fn taught(size: usize, total: usize) -> SnugAlloc {
    test_seam::stop_clock(0);
    let allocator = SnugAlloc::new();
    burst(&allocator, size, total);
    assert!(allocator.held_bytes() < total / 10, "{}", allocator.held_bytes());
    burst(&allocator, size, total);
    assert!(allocator.held_bytes() > total / 10 * 9, "{}", allocator.held_bytes());
    allocator
}

#[test]
fn a_program_that_soon_asks_again_keeps_its_memory() {
    for size in [500, 50_000, MIB].into_iter().skip(usize::from(cfg!(emulated))) {
        let allocator = taught(size, 80 * MIB);
        let calls = test_seam::refusing(0..0, None, || burst(&allocator, size, 80 * MIB)).1;
        // On Windows, a page that is touched for the first time takes a call too.
        assert!(calls < if cfg!(windows) { 20 } else { 5 }, "{size}: {calls}");
    }
}

#[test]
fn a_program_that_asks_again_much_later_does_not() {
    let allocator = SnugAlloc::new();
    for now in [0, 11_000, 22_000] {
        test_seam::stop_clock(now);
        burst(&allocator, MIB, 80 * MIB);
        assert!(allocator.held_bytes() < 8 * MIB);
    }
}

#[test]
fn a_very_large_buffer_is_kept_once_it_has_been_wanted_again() {
    test_seam::stop_clock(0);
    let allocator = SnugAlloc::new();
    burst(&allocator, 100 * MIB, 100 * MIB);
    assert!(allocator.held_bytes() <= 6 * MIB, "{}", allocator.held_bytes());
    burst(&allocator, 100 * MIB, 100 * MIB);
    assert_eq!(allocator.held_bytes() / MIB, if HARDENED { 0 } else { 100 });
}

#[test]
fn what_was_kept_goes_back_at_one_call_a_second() {
    for (size, seconds) in [(MIB, 4), (500, 10)].into_iter().take(if cfg!(emulated) { 1 } else { 2 }) {
        let allocator = taught(size, 80 * MIB);
        (1..=seconds).for_each(|second| _ = tick(&allocator, second * 1000));
        assert!(allocator.held_bytes() < MIB, "{size}: {}", allocator.held_bytes());
    }
}

#[test]
fn no_call_of_a_busy_thread_gives_back_much() {
    let allocator = taught(MIB, 100 * MIB);
    let most = (1..2500).map(|now| tick(&allocator, now)).max().unwrap();
    // A share may end within a huge page. With no cache, both calls of a tick check the clock.
    assert!(
        most <= if HARDENED { 8 * MIB } else { 4 * MIB } && allocator.held_bytes() < MIB,
        "{most}, {}",
        allocator.held_bytes()
    );
}

#[test]
fn sparse_slabs_are_split_whenever_an_epoch_falls_among_the_frees() {
    let (layout, count) = (Layout::from_size_align(200, 8).unwrap(), 16 * MIB / 200);
    // A survivor keeps a page or two, which is an eighth of the memory at most.
    let period = 16 * crate::os::memory::page_size() / 200;
    for epoch_at in [1, 2, 3].map(|quarter| quarter * count / 4) {
        test_seam::stop_clock(0);
        let allocator = SnugAlloc::new();
        // SAFETY: each block is freed at most once, with its layout.
        unsafe {
            let blocks: Vec<_> = (0..count).map(|_| allocator.alloc(layout)).collect();
            for (number, block) in blocks.into_iter().enumerate().filter(|(number, _)| number % period != 0) {
                test_seam::stop_clock(if number < epoch_at { 0 } else { 500 });
                allocator.dealloc(block, layout);
            }
        }
        (10..100).for_each(|step| _ = tick(&allocator, step * 100));
        assert!(allocator.held_bytes() < 3 * MIB, "{epoch_at}: {}", allocator.stats());
    }
}

#[test]
fn a_mapping_that_the_system_will_not_take_back_holds_up_nothing_else() {
    test_seam::stop_clock(0);
    let allocator = SnugAlloc::new();
    burst(&allocator, 3 * MIB, 3 * MIB);
    burst(&allocator, 8 * MIB, 8 * MIB);
    test_seam::refusing(0..usize::MAX, Some(Syscall::Unmap), || {
        (1..1500).for_each(|now| _ = tick(&allocator, now))
    });
    assert!(allocator.held_bytes() < 9 * MIB, "{}", allocator.held_bytes());
}

/// Runs `work` while another thread sleeps that has cached what it could, with or without a fence for all threads.
fn beside_a_sleeper(allocator: &SnugAlloc, lacks_fence: bool, work: impl FnOnce()) {
    let (asleep, (wake, sleep)) = (Barrier::new(2), mpsc::channel::<()>());
    let prepare = || (test_seam::stop_clock(0), test_seam::LACKS_FENCE.set(lacks_fence));
    thread::scope(|scope| {
        let asleep = &asleep;
        scope.spawn(move || {
            prepare();
            (1..=50).chain(1..=50).for_each(|step| burst(allocator, step * step * 20, step * step * 80));
            asleep.wait();
            _ = sleep.recv();
        });
        prepare();
        asleep.wait();
        work();
        drop(wake);
    });
}

#[test]
#[cfg_attr(not(any(target_os = "linux", windows)), ignore = "needs a fence for all threads")]
fn decay_takes_the_cache_of_a_sleeping_thread() {
    let allocator = SnugAlloc::new();
    beside_a_sleeper(&allocator, false, || {
        let used = || allocator.instance().unwrap().backend.budget.used();
        assert!(HARDENED || used() > page().max(64 << 10));
        // The sleeper's chunk keeps its first page until it has been empty for a whole period.
        (1..=30).for_each(|step| _ = tick(&allocator, step * 100));
        assert!(used() <= (24_usize << 10).next_multiple_of(page()), "{}", used());
    });
}

#[test]
fn with_no_fence_a_sleeping_thread_keeps_its_cache_but_that_is_bounded() {
    let allocator = SnugAlloc::new();
    beside_a_sleeper(&allocator, true, || {
        allocator.trim();
        let used = allocator.usage().used_pages;
        assert!((used > 0) != HARDENED && used <= (512 << 10).max(12 * page()), "{used}");
    });
}
