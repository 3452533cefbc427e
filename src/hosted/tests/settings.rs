//! The purge delay and the soft limit, by a clock that we move.

use super::upkeep::{burst, taught, tick};
use crate::os::test_seam;
use crate::support::config::HARDENED;
use crate::{Setting, SnugAlloc};
use core::alloc::{GlobalAlloc, Layout};
use core::time::Duration;
use std::vec::Vec;

const MIB: usize = 1 << 20;

fn with_delay(delay: Duration) -> SnugAlloc {
    test_seam::stop_clock(0);
    let allocator = SnugAlloc::new();
    allocator.set(Setting::PurgeDelay(Some(delay))).unwrap();
    allocator
}

/// Makes a call every 100 ms from the time `from` until `to`, and tells what is held then.
fn held_after(allocator: &SnugAlloc, from: u32, to: u32) -> usize {
    (from..to).step_by(100).for_each(|now| _ = tick(allocator, now));
    allocator.held_bytes()
}

#[test]
fn idle_memory_stays_for_the_delay_and_not_for_three_times_as_long() {
    for size in [50_000, 6 * MIB].into_iter().take(if HARDENED { 1 } else { 2 }) {
        let allocator = with_delay(Duration::from_secs(20));
        held_after(&allocator, 0, 19_000);
        burst(&allocator, size, 36 * MIB);
        assert!(held_after(&allocator, 19_000, 38_900) > 35 * MIB, "{size}");
        assert!(held_after(&allocator, 38_900, 62_000) < MIB, "{size}");
        assert!(allocator.metrics().purges > 0);
    }
}

#[test]
fn with_no_delay_even_a_program_that_repeats_itself_keeps_nothing() {
    let allocator = with_delay(Duration::ZERO);
    for _ in 0..3 {
        burst(&allocator, 200_000, 4 * MIB);
        assert!(allocator.held_bytes() < 2 * MIB, "{}", allocator.held_bytes());
    }
}

#[test]
fn memory_that_is_to_stay_for_ever_goes_only_when_that_is_taken_back() {
    let allocator = with_delay(Duration::MAX);
    burst(&allocator, 50_000, 30 * MIB);
    assert!(held_after(&allocator, 0, 60_000) > 29 * MIB);
    assert_eq!(allocator.metrics().purges, 0);
    allocator.set(Setting::PurgeDelay(None)).unwrap();
    assert!(held_after(&allocator, 60_000, 63_000) < MIB);
}

#[test]
fn near_the_soft_limit_idle_memory_goes_whatever_has_been_learnt_or_set() {
    let forever = with_delay(Duration::MAX);
    burst(&forever, MIB, 80 * MIB);
    for allocator in [taught(MIB, 80 * MIB), forever] {
        allocator.set(Setting::SoftLimit(32 * MIB)).unwrap();
        assert!(allocator.held_bytes() <= 28 * MIB);
        // Sizes that cannot use each other's idle memory.
        for size in [6 * MIB, MIB, 8 * MIB, 100_000] {
            burst(&allocator, size, 24 * MIB);
            assert!(allocator.held_bytes() <= 28 * MIB, "{size}: {}", allocator.held_bytes());
        }
        assert!(!allocator.wait_for_soft_limit(Duration::ZERO));
        for crossings in 1..=3 {
            burst(&allocator, MIB, 40 * MIB);
            assert!(allocator.held_bytes() <= 28 * MIB);
            assert!(
                allocator.wait_for_soft_limit(Duration::ZERO)
                    && !allocator.wait_for_soft_limit(Duration::from_millis(1))
            );
            assert_eq!(
                (allocator.metrics().soft_limit_crossings, allocator.metrics().refusals),
                (crossings, 0)
            );
        }
    }
}

#[test]
fn a_heap_that_wavers_at_the_soft_limit_is_told_once_and_its_sparse_slabs_are_split() {
    let (allocator, layout) = (with_delay(Duration::MAX), Layout::new::<[u8; 512]>());
    allocator.set(Setting::SoftLimit(16 * MIB)).unwrap();
    // SAFETY: each block is freed once, with its layout.
    unsafe {
        let blocks: Vec<_> = (0..15 * MIB / 512).map(|_| allocator.alloc(layout)).collect();
        (0..20).for_each(|_| burst(&allocator, 2 * MIB, 2 * MIB));
        assert_eq!(allocator.metrics().soft_limit_crossings, 1);
        let doomed = blocks.iter().enumerate().filter(|(number, _)| number % 1024 != 0 || HARDENED);
        let (now, later): (Vec<_>, Vec<_>) = doomed.partition(|(number, _)| number % 32 != 0);
        now.into_iter().for_each(|(_, &block)| allocator.dealloc(block, layout));
        // A slab has one block left, which is a quarter of it where pages are small.
        let held = held_after(&allocator, 0, 3000);
        assert!(held <= 14 * MIB || crate::os::memory::page_size() > 4096, "{held}");
        later.into_iter().for_each(|(_, &block)| allocator.dealloc(block, layout));
    }
    allocator.check().unwrap();
}

#[test]
fn tenants_that_take_turns_make_no_system_calls() {
    test_seam::stop_clock(0);
    let tenants: Vec<_> = (0..20).map(|_| SnugAlloc::with_limit(8 * MIB)).collect();
    let take_turns = |rounds: core::ops::Range<u32>| {
        rounds.for_each(|round| tenants.iter().for_each(|tenant| _ = tick(tenant, round * 150)));
    };
    take_turns(0..20);
    assert_eq!(test_seam::refusing(0..0, None, || take_turns(20..60)).1, 0);
}
