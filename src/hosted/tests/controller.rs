//! A program that repeats itself stops faulting, and one that is done gives its memory back.

use super::kernel::{MIB, Owned, alone, faults_and_calls, growth, status, use_lightly};
use crate::SnugAlloc;
use crate::os::test_seam;
use crate::support::config::HARDENED;
use std::vec::Vec;

fn burst(allocator: &SnugAlloc, size: usize, total: usize) -> Vec<Owned<'_>> {
    (0..total / size).map(|_| Owned::written(allocator, size)).collect()
}

/// Numbers below `bound` in no order.
fn scattered(bound: usize) -> impl Iterator<Item = usize> {
    let states =
        core::iter::successors(Some(1_u64), |state| Some(state.wrapping_mul(6_364_136_223_846_793_005) + 1));
    states.map(move |state| (state >> 33) as usize % bound)
}

fn free_in_no_order(mut blocks: Vec<Owned<'_>>) {
    for number in scattered(usize::MAX).take(blocks.len()) {
        blocks.swap_remove(number % blocks.len());
    }
}

#[test]
fn a_job_stops_faulting_whatever_its_size_and_period() {
    alone(|_| {
        for (total, period) in [(4 * MIB, 1000), (24 * MIB, 1500), (24 * MIB, 7000), (60 * MIB, 50)] {
            for has_heartbeat in [false, true] {
                test_seam::stop_clock(0);
                let allocator = SnugAlloc::new();
                let run = |number: u32| {
                    test_seam::stop_clock(number * period);
                    drop(burst(&allocator, 64 << 10, total));
                    use_lightly(&allocator, number * period..(number + u32::from(has_heartbeat)) * period);
                };
                (0..4).for_each(run);
                // That outlasts the horizon, so nothing that is still needed is forgotten.
                let runs = (25_000 / period).min(25);
                let (faults, calls) = faults_and_calls(|| (4..4 + runs).for_each(run));
                let each = (faults / runs as usize, calls / runs as usize);
                assert!(each.0 < 100 && each.1 < 10, "{total} every {period} ms, {has_heartbeat}: {each:?}");
            }
        }
    });
}

#[test]
fn buffers_that_are_replaced_at_random_stop_faulting() {
    alone(|_| {
        for least in [150 << 10, MIB / 2, 3 * MIB].into_iter().take(if HARDENED { 2 } else { 3 }) {
            let (allocator, mut numbers) = (SnugAlloc::new(), scattered(2 * least));
            let mut frames: Vec<_> = (0..12).map(|_| None).collect();
            let mut replace = |_| {
                let place = &mut frames[numbers.next().unwrap() % 12];
                place.take();
                *place = Some(Owned::written(&allocator, least + numbers.next().unwrap()));
            };
            (0..400).for_each(&mut replace);
            let (faults, _) = faults_and_calls(|| (0..100).for_each(replace));
            assert!(faults < 100 * 2 * least / 4096 / 50, "{least}: {faults}");
        }
    });
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "it keeps no mappings")]
fn large_blocks_use_what_smaller_ones_have_freed_until_they_grow() {
    use crate::hosted::backend::router::MAX_FITTED;
    alone(|allocator| {
        let round = |_| drop([(); 12].map(|()| Owned::written(allocator, MAX_FITTED * 3 / 4)));
        (0..3).for_each(round);
        let (held, large) = (allocator.held_bytes(), Owned::written(allocator, MAX_FITTED * 5 / 4));
        assert_eq!(allocator.held_bytes(), held);
        let grown = large.resized(MAX_FITTED * 6 / 4);
        let backend = &allocator.instance().unwrap().backend;
        let mapped =
            backend.large.capacity(crate::hosted::arena::homes::Home(None), grown.1.addr(), &backend.arenas);
        assert!(mapped.is_some() && grown.bytes()[..MAX_FITTED * 5 / 4].iter().all(|&byte| byte == 1));
    });
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "it keeps no mappings")]
fn a_buffer_that_grows_or_is_zeroed_again_and_again_stops_faulting() {
    alone(|allocator| {
        for size in [3_000_000, 12 * MIB, 50 * MIB] {
            let doubled = || {
                let lens = core::iter::successors(Some(64), |len| (*len < size).then(|| size.min(2 * len)));
                lens.fold(Owned::written(allocator, 32), |buffer, len| {
                    buffer.resized(len).with_ones(len / 2..len)
                })
            };
            let round = |_| _ = (drop(doubled()), Owned::zeroed(allocator, size).with_ones(0..size));
            (0..4).for_each(round);
            let (faults, calls) = faults_and_calls(|| (0..5).for_each(round));
            assert!(faults < 50 && calls == 0, "{size}: {faults}, {calls}");
        }
    });
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "it copies every block that grows")]
fn vectors_that_double_to_one_size_are_seldom_copied() {
    test_seam::stop_clock(0);
    for first in (2500..16_000).step_by(337) {
        let (allocator, mut copies) = (SnugAlloc::new(), 0);
        // The first holes are a little too short.
        let mut kept = burst(&allocator, 8 * first - 64, 24 * 8 * first);
        for place in scattered(kept.len()).take(500) {
            kept[place] = [2, 4, 8].into_iter().fold(Owned::written(&allocator, first), |vector, times| {
                let (before, grown) = (vector.1, vector.resized(times * first));
                copies += usize::from(grown.1 != before);
                grown
            });
        }
        assert!(copies < 50, "{first}: {copies}");
    }
}

#[test]
fn a_burst_goes_back_as_it_is_freed_in_any_order() {
    alone(|_| {
        for (size, most_mapped) in [(120, usize::MAX), (5000, 70 * MIB), (300_000, 70 * MIB)] {
            let (allocator, mapped) = (SnugAlloc::new(), status("VmSize:"));
            free_in_no_order(burst(&allocator, size, 120 * MIB));
            let mapped = status("VmSize:").saturating_sub(mapped);
            assert!(
                allocator.held_bytes() < 30 * MIB && mapped < most_mapped,
                "{size}: {allocator:?} in {mapped}"
            );
        }
    });
}

#[test]
fn what_was_kept_goes_back_while_the_program_only_allocates() {
    alone(|allocator| {
        // The cache has hundreds of small blocks, so none of the late calls misses.
        (0..3).for_each(|_| drop(burst(allocator, 50, 100_000)));
        (0..2).for_each(|_| drop(burst(allocator, 100_000, 40 * MIB)));
        assert!(allocator.held_bytes() > 35 * MIB);
        let late = (1..=20).map(|step| (test_seam::stop_clock(step * 100), Owned::written(allocator, 50)));
        let _late: Vec<_> = late.collect();
        assert!(allocator.held_bytes() < MIB, "{allocator:?}");
    });
}

#[test]
fn an_allowance_that_is_not_used_is_forgotten() {
    alone(|allocator| {
        (0..2).for_each(|_| drop(burst(allocator, MIB / 2, 40 * MIB)));
        use_lightly(allocator, 0..25_000);
        drop(burst(allocator, MIB / 2, 40 * MIB));
        assert!(allocator.held_bytes() < 8 * MIB, "{allocator:?}");
    });
}

#[test]
fn no_call_pays_for_the_holes_of_a_large_heap() {
    alone(|allocator| {
        let mut blocks = burst(allocator, 10_000, 100 * MIB);
        let mut is_kept = false;
        let (_, calls) = faults_and_calls(|| blocks.retain(|_| (is_kept = !is_kept, is_kept).1));
        let (_, large_calls) = faults_and_calls(|| drop(Owned::unwritten(allocator, 50 * MIB)));
        let most =
            (0..300).map(|now| faults_and_calls(|| use_lightly(allocator, now * 10..now * 10 + 1)).1).max();
        assert!(calls < 20 && large_calls < 20 && most < Some(150), "{calls}, {large_calls}, {most:?}");
        assert!(allocator.held_bytes() < 80 * MIB, "{allocator:?}");
    });
}

#[test]
fn pages_go_back_from_between_live_blocks() {
    alone(|allocator| {
        let mut survivors = Vec::with_capacity(1000);
        let resident = growth(|| {
            survivors.extend(burst(allocator, 200, 40 * MIB).into_iter().step_by(65536 / 200));
            use_lightly(allocator, 0..2000);
        });
        // Each of the 640 survivors keeps a page or two.
        assert!(resident < 4 * MIB && allocator.check().is_ok(), "{resident}");
    });
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "it has no slabs")]
fn upkeep_waits_while_a_forked_child_shares_the_pages() {
    alone(|allocator| {
        let _survivors: Vec<_> = burst(allocator, 200, 20 * MIB).into_iter().step_by(60).collect();
        // SAFETY: the child makes one call, in which it is ended.
        let child = unsafe { libc::fork() };
        if child == 0 {
            // SAFETY: the call has no conditions.
            unsafe { libc::_exit(libc::pause()) };
        }
        let (faults, _) = faults_and_calls(|| use_lightly(allocator, 0..3000));
        let held = allocator.held_bytes();
        // SAFETY: the child is ours, and no status is asked for.
        unsafe { (libc::kill(child, libc::SIGKILL), libc::waitpid(child, core::ptr::null_mut(), 0)) };
        use_lightly(allocator, 3000..6000);
        assert!(
            faults < 200 && held > 19 * MIB && allocator.held_bytes() < 10 * MIB,
            "{faults}, {held}, {allocator:?}"
        );
    });
}
