//! What each thread is given, and what it gives back when it ends.

use super::cores::Marked;
use crate::SnugAlloc;
use crate::hosted::chunks::chunk::Chunk;
use crate::hosted::common::per_shard::{FEW_SHARDS, MAX_SHARDS};
use crate::hosted::common::size_class::Class;
use crate::hosted::thread::with_local;
use crate::os::{Hold, Taker, test_seam};
use core::alloc::{GlobalAlloc, Layout};
use std::sync::Barrier;
use std::thread;
use std::vec::Vec;

/// Makes enough calls for this thread to get a cache, and tells from which shard's arena its next block comes.
pub(super) fn settle_in(allocator: &SnugAlloc) -> usize {
    let instance = allocator.instance_or_new().unwrap();
    while with_local(|local| local.enrol(instance, 0)).is_none() {}
    let layout = Layout::new::<[u8; 3000]>();
    // SAFETY: the block is live while its chunk is read, and is freed with its layout.
    unsafe {
        let block = allocator.alloc(layout);
        let shard = Chunk::around(block.addr()).shard();
        allocator.dealloc(block, layout);
        shard
    }
}

/// The shards of `count` threads that are alive at once, in order. Each may run on the `processors` of its number.
fn shards_of(count: usize, processors: fn(usize) -> usize, allocator: &SnugAlloc) -> Vec<usize> {
    let (turn, all) = (std::sync::Mutex::new(0), Barrier::new(count));
    let work = || {
        let mut turn = turn.lock().unwrap();
        test_seam::PROCESSORS.set(Some(processors(*turn)));
        // Arenas with no thread yet, or with much to spare, would lend.
        let shard = (allocator.trim(), settle_in(allocator)).1;
        *turn += 1;
        drop(turn);
        all.wait();
        shard
    };
    let mut shards: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    shards.sort_unstable();
    shards
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "it has no caches")]
fn threads_are_spread_over_the_shards_and_leave_them_to_later_ones() {
    let allocator = SnugAlloc::new();
    let twice: Vec<_> = (0..2 * FEW_SHARDS).map(|thread| thread / 2).collect();
    assert_eq!(shards_of(2 * FEW_SHARDS, |_| 1, &allocator), twice);
    let later = shards_of(2, |_| 1, &allocator);
    assert!(later[0] != later[1] && later[1] < FEW_SHARDS, "{later:?}");
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "it has no caches")]
fn there_are_more_shards_for_more_processors_even_if_each_thread_is_pinned_to_one() {
    let count = |processors: fn(usize) -> usize| {
        let allocator = SnugAlloc::new();
        let mut shards = shards_of(40, processors, &allocator);
        allocator.check().unwrap();
        shards.dedup();
        shards.len()
    };
    let counts = [count(|_| 0b11), count(|_| 0b1111), count(|thread| 1 << (thread % 3))];
    assert_eq!(counts, [8, 16, 12].map(|shards| MAX_SHARDS.min(shards)));
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "it has no caches")]
fn a_call_after_a_threads_end_does_not_use_the_cache_that_it_gave_up() {
    let (allocator, layout) = (SnugAlloc::new(), Layout::new::<[u8; 3000]>());
    let late_destructor = || {
        settle_in(&allocator);
        with_local(crate::Local::retire);
        // SAFETY: each block is freed once, with its layout.
        (0..50).for_each(|_| unsafe { allocator.dealloc(allocator.alloc(layout), layout) });
        assert!(with_local(|local| local.find(allocator.instance_or_new().unwrap()).is_none()));
    };
    thread::scope(|scope| scope.spawn(late_destructor).join().unwrap());
    allocator.trim();
    assert_eq!((allocator.stats().used_blocks, allocator.held_bytes()), (0, 0));
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "it has no caches")]
fn a_cache_that_was_never_given_up_goes_to_the_next_thread_in_its_place() {
    const PLACE: usize = 4096;
    let allocator = SnugAlloc::new();
    let instance = allocator.instance_or_new().unwrap();
    let caches = [(); 2].map(|()| core::ptr::from_ref(instance.enrol(PLACE).unwrap()));
    assert_eq!((caches[0], instance.caches.lock().active_count()), (caches[1], 1));
}

/// A signal handler may call `exit` at any point of `stats()`, and a handler of that may want statistics too.
#[test]
fn a_thread_that_holds_the_first_locks_takes_the_rest_and_opens_only_those() {
    let allocator = SnugAlloc::new();
    let instance = allocator.instance_or_new().unwrap();
    let large_is_ours = || instance.backend.large.shards.get(0).blocks.is_taken_by(Taker::ThisThread);
    instance.pass.hold();
    instance.caches.hold();
    let meanwhile = allocator.lock_all().map(|_locks| large_is_ours());
    let afterwards = (large_is_ours(), instance.caches.is_held_here());
    instance.caches.let_go();
    instance.pass.let_go();
    assert_eq!((meanwhile, afterwards), (Some(true), (false, true)));
}

/// As in a fork handler. A new shard would have locks that are not held.
#[test]
fn a_thread_that_holds_every_lock_gets_no_cache() {
    let allocator = SnugAlloc::new();
    let instance = allocator.instance_or_new().unwrap();
    let _locks = allocator.lock_all();
    assert!(instance.enrol(4096).is_none());
}

/// Runs `work` while `count` other threads sleep, each of which has a cache with a few blocks.
fn beside_sleepers(count: usize, allocator: &SnugAlloc, work: impl FnOnce()) {
    let turn = Barrier::new(count + 1);
    thread::scope(|scope| {
        let sleep = || (test_seam::stop_clock(0), settle_in(allocator), turn.wait(), turn.wait());
        (0..count).for_each(|_| {
            _ = thread::Builder::new().stack_size(128 << 10).spawn_scoped(scope, sleep).unwrap()
        });
        test_seam::stop_clock(0);
        turn.wait();
        let outcome = std::panic::catch_unwind(core::panic::AssertUnwindSafe(work));
        turn.wait();
        outcome.unwrap();
    });
}

#[test]
#[cfg_attr(
    any(feature = "hardened", not(any(target_os = "linux", windows))),
    ignore = "needs caches that can be flushed"
)]
fn a_sleeping_threads_cache_is_visited_until_it_is_found_empty() {
    let allocator = SnugAlloc::new();
    beside_sleepers(40, &allocator, || {
        let active = || allocator.instance().unwrap().caches.lock().active_count();
        assert_eq!([(); 3].map(|()| (active(), allocator.trim()).0), [40, 40, 0]);
        assert_eq!(allocator.held_bytes(), 0);
    });
}

#[test]
#[cfg_attr(
    any(feature = "hardened", not(any(target_os = "linux", windows))),
    ignore = "needs caches that can be flushed"
)]
fn a_thread_that_wakes_has_its_cache_flushed_again() {
    let (allocator, turn) = (SnugAlloc::new(), Barrier::new(2));
    let held = thread::scope(|scope| {
        scope.spawn(|| (0..3).for_each(|_| _ = (settle_in(&allocator), turn.wait(), turn.wait())));
        [(); 3].map(|()| {
            (turn.wait(), allocator.trim(), allocator.trim(), allocator.held_bytes(), turn.wait()).3
        })
    });
    assert_eq!(held, [0; 3]);
}

/// Upkeep skips an inactive cache, so a block that its thread frees must not stay there unseen.
#[test]
#[cfg_attr(
    any(feature = "hardened", not(any(target_os = "linux", windows))),
    ignore = "needs caches that can be flushed"
)]
fn a_cache_that_is_no_longer_visited_takes_no_block() {
    let (allocator, turn) = (SnugAlloc::new(), Barrier::new(2));
    let (medium, huge) = (Layout::new::<[u8; 1500]>(), Layout::new::<[u8; 3 << 20]>());
    let owner = || {
        test_seam::stop_clock(0);
        cached_after(&allocator, 20, true);
        // SAFETY: each block is freed once, with its layout.
        unsafe {
            let blocks = [(); 6].map(|()| allocator.alloc(medium));
            _ = (allocator.trim(), turn.wait(), turn.wait());
            (0..2).for_each(|_| allocator.dealloc(allocator.alloc(huge), huge));
            _ = (turn.wait(), turn.wait());
            blocks.into_iter().for_each(|block| allocator.dealloc(block, medium));
        }
        _ = (turn.wait(), turn.wait());
    };
    let held = thread::scope(|scope| {
        scope.spawn(owner);
        test_seam::stop_clock(0);
        _ = (turn.wait(), allocator.trim(), turn.wait(), turn.wait());
        // SAFETY: each block is freed once, with its layout.
        _ = unsafe { [(); 8].map(|()| allocator.alloc(huge)).map(|block| allocator.dealloc(block, huge)) };
        (turn.wait(), turn.wait(), allocator.trim(), allocator.held_bytes(), turn.wait()).3
    });
    assert_eq!(held, 0);
}

/// The bytes in this thread's cache after `rounds` of allocating 600 medium blocks, and freeing them if it `frees`.
fn cached_after(allocator: &SnugAlloc, rounds: usize, frees: bool) -> usize {
    let layout = Layout::new::<[u8; 1500]>();
    for _ in 0..rounds {
        // SAFETY: each block is freed at most once, with its layout.
        unsafe {
            let blocks: Vec<_> = (0..600).map(|_| allocator.alloc(layout)).collect();
            blocks.into_iter().filter(|_| frees).for_each(|block| allocator.dealloc(block, layout));
        }
    }
    let cache = with_local(|local| local.find(allocator.instance().unwrap())).unwrap();
    cache.filled(Class::of(layout.size(), 1).unwrap()).len() * layout.size()
}

#[test]
#[cfg_attr(
    any(feature = "hardened", not(any(target_os = "linux", windows))),
    ignore = "needs caches that can be flushed"
)]
fn a_cache_grows_only_where_that_saves_misses_however_many_threads_sleep() {
    let allocator = SnugAlloc::new();
    beside_sleepers(40, &allocator, || {
        let cached = [false, true].map(|frees| cached_after(&allocator, if frees { 60 } else { 5 }, frees));
        assert!(cached[0] <= 16 << 10 && cached[1] > 400 << 10, "{cached:?}");
    });
}

/// The bytes in this thread's cache.
fn cached_bytes(allocator: &SnugAlloc) -> usize {
    let cache = with_local(|local| local.find(allocator.instance().unwrap())).unwrap();
    Class::all().map(|class| cache.bytes_of(class)).sum()
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "needs caches")]
fn a_thread_that_only_frees_caches_little() {
    let allocator = SnugAlloc::new();
    test_seam::stop_clock(0);
    let blocks: Vec<_> = (0..3000).map(|_| Marked::new(&allocator, 1000)).collect();
    let free_all = || {
        test_seam::stop_clock(0);
        drop(blocks);
        cached_bytes(&allocator)
    };
    let cached = thread::scope(|scope| scope.spawn(free_all).join().unwrap());
    assert!(cached <= 16 << 10, "{cached}");
}

/// The bytes in this thread's cache, and the slow calls of one more `round` after that many `rounds`.
fn cached_and_misses(rounds: usize, round: &mut dyn FnMut(&SnugAlloc)) -> (usize, usize) {
    let allocator = SnugAlloc::new();
    test_seam::stop_clock(0);
    (0..rounds).for_each(|_| round(&allocator));
    let cache = with_local(|local| local.find(allocator.instance().unwrap())).unwrap();
    let before = cache.timer.slow_calls();
    round(&allocator);
    (cached_bytes(&allocator), (cache.timer.slow_calls() - before) as usize)
}

/// Both have about 4 MB of blocks of 1 to 8 KiB.
#[test]
#[cfg_attr(
    any(feature = "hardened", not(any(target_os = "linux", windows))),
    ignore = "needs caches that can be flushed"
)]
fn a_cache_keeps_a_whole_batch_but_little_of_a_heap_that_churns() {
    let seed = core::cell::Cell::new(1_u32);
    let below = |end: usize| {
        (seed.replace(seed.get().wrapping_mul(1_664_525).wrapping_add(1_013_904_223)) >> 8) as usize % end
    };
    // SAFETY: the size is not zero.
    let take = |allocator: &SnugAlloc| unsafe {
        let layout = Layout::from_size_align(1025 + below(7000), 8).unwrap();
        (allocator.alloc(layout), layout)
    };
    // SAFETY: each block is freed once, with its layout.
    let give = |allocator: &SnugAlloc, (block, layout)| unsafe { allocator.dealloc(block, layout) };
    let batch = cached_and_misses(100, &mut |allocator| {
        let blocks: Vec<_> = (0..1000).map(|_| take(allocator)).collect();
        blocks.into_iter().for_each(|block| give(allocator, block));
    });
    let mut live = Vec::new();
    let churn = cached_and_misses(100, &mut |allocator| {
        live.resize_with(1000, || take(allocator));
        (0..1000).for_each(|_| give(allocator, core::mem::replace(&mut live[below(1000)], take(allocator))));
    });
    assert!(batch.0 > 4_000_000 && batch.1 < 200 && churn.0 < 1_300_000, "{batch:?} {churn:?}");
}
