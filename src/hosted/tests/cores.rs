//! What keeps threads from waiting for each other, and what they may do during each other's system calls.

use super::threads::settle_in;
use crate::SnugAlloc;
use crate::hosted::arena::homes::Home;
use crate::hosted::backend::router::MAX_FITTED;
use crate::hosted::cache::stack::block_in;
use crate::hosted::chunks::chunk::Chunk;
use crate::hosted::common::controller::EPOCH_MS;
use crate::hosted::common::per_shard::FEW_SHARDS;
use crate::hosted::common::size_class::Class;
use crate::hosted::instance::registry::REGISTRY;
use crate::hosted::thread::with_local;
use crate::os::{Hold, Taker, test_seam};
use core::alloc::{GlobalAlloc, Layout};
use core::cell::Cell;
use std::sync::{Barrier, mpsc};
use std::thread;
use std::vec::Vec;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A block that has a mark in every page, which is verified when it is dropped and freed.
pub(super) struct Marked<'a>(&'a SnugAlloc, usize, usize);

impl<'a> Marked<'a> {
    pub(super) fn new(allocator: &'a SnugAlloc, size: usize) -> Self {
        // SAFETY: no test asks for nothing.
        let block = unsafe { allocator.alloc(Layout::from_size_align(size, 8).unwrap()) };
        Marked(allocator, block.expose_provenance(), size).marked()
    }

    fn marks(&self) -> impl Iterator<Item = *mut u8> {
        (self.1..self.1 + self.2).step_by(4096).map(core::ptr::with_exposed_provenance_mut)
    }

    fn marked(self) -> Self {
        assert_ne!(self.1, 0);
        // SAFETY: the bytes are the block's.
        self.marks().for_each(|byte| unsafe { byte.write(7) });
        self
    }

    fn parts(&self) -> (*mut u8, Layout) {
        // SAFETY: the bytes are the block's.
        assert!(self.marks().all(|byte| unsafe { byte.read() } == 7));
        (core::ptr::with_exposed_provenance_mut(self.1), Layout::from_size_align(self.2, 8).unwrap())
    }

    fn resized(mut self, size: usize) -> Self {
        let (block, layout) = self.parts();
        // SAFETY: the block is live, and has this layout.
        (self.1, self.2) = (unsafe { self.0.realloc(block, layout, size) }.expose_provenance(), size);
        self.marked()
    }
}

impl Drop for Marked<'_> {
    fn drop(&mut self) {
        let (block, layout) = self.parts();
        // SAFETY: the block is live, and has this layout.
        unsafe { self.0.dealloc(block, layout) };
    }
}

/// Maps, lengthens, purges and unmaps, in every way that one thread can.
fn use_the_system(allocator: &SnugAlloc) {
    let many = |size: usize, bytes: usize| {
        (0..bytes / size).map(|_| Marked::new(allocator, size)).collect::<Vec<_>>()
    };
    for round in 0..2 {
        let mut blocks =
            [many(200, MIB), many(20 * KIB, 12 * MIB), many(MIB / 2, 8 * MIB), many(5 * MIB, 15 * MIB)];
        let grown = Marked::new(allocator, 5 * MIB).resized(9 * MIB).resized(6 * MIB);
        blocks.iter_mut().for_each(|blocks| blocks.truncate(1));
        for epoch in 0..3 {
            test_seam::stop_clock((3 * round + epoch) * 20 * EPOCH_MS);
            (0..300).for_each(|_| drop(Marked::new(allocator, 100)));
        }
        drop((blocks, grown.resized(12 * MIB)));
    }
    allocator.trim();
}

#[test]
fn no_system_call_is_made_under_a_lock_that_other_calls_need() {
    let (allocator, calls, faults) = (SnugAlloc::new(), Cell::new(0), Cell::new(0));
    let look = || {
        let is_ours = |lock: &dyn Hold| lock.is_taken_by(Taker::ThisThread);
        let has_a_lock = allocator.instance().is_some_and(|instance| {
            let backend = &instance.backend;
            let in_shard = |shard: usize| {
                is_ours(backend.arenas.arena(shard))
                    || is_ours(&backend.large.shards.get(shard).blocks)
                    || Class::all_small().any(|class| is_ours(&backend.bins.bin(shard, class).ring))
            };
            is_ours(&instance.caches) || backend.arenas.homes.in_use().any(in_shard)
        });
        calls.set(calls.get() + 1);
        faults.set(faults.get() + usize::from(has_a_lock || is_ours(&REGISTRY)));
    };
    test_seam::stop_clock(0);
    test_seam::hooking(&look, || use_the_system(&allocator));
    assert!(faults.get() == 0 && calls.get() > 30, "{faults:?} of {calls:?}");
}

/// The other thread has no cache, and so calls the same arena, the same bins and the same large blocks.
#[test]
fn another_thread_allocates_and_frees_during_every_system_call() {
    let (allocator, (ask, asked), (tell, told)) = (&SnugAlloc::new(), mpsc::channel(), mpsc::channel());
    // With a second shard in use, the other thread has an arena to grow while the first is being grown.
    settle_in(allocator);
    thread::scope(|scope| scope.spawn(|| settle_in(allocator)).join().unwrap());
    thread::scope(|scope| {
        scope.spawn(move || {
            with_local(crate::Local::retire);
            test_seam::stop_clock(0);
            let mut kept: Vec<_> = (0..7).map(|_| Marked::new(allocator, 100)).collect();
            for (turn, ()) in asked.into_iter().enumerate() {
                let size = [300, 40 * KIB, 700 * KIB, 3 * KIB, 5 * MIB, 3 * MIB][turn % 6];
                kept[turn % 7] = Marked::new(allocator, size).resized(size + size / 4);
                tell.send(()).unwrap();
            }
        });
        let is_stuck = Cell::new(false);
        let take_turn = || {
            let is_done =
                || ask.send(()).is_ok() && told.recv_timeout(core::time::Duration::from_secs(60)).is_ok();
            is_stuck.set(is_stuck.get() || !is_done());
        };
        test_seam::stop_clock(0);
        test_seam::hooking(&take_turn, || use_the_system(allocator));
        drop(ask);
        assert!(!is_stuck.get());
    });
    allocator.check().unwrap();
    allocator.trim();
    assert_eq!((allocator.stats().used_blocks, allocator.held_bytes()), (0, 0));
}

#[test]
fn a_free_purges_its_share_while_another_thread_is_purging_the_same_shard() {
    for mibs in [(&[1; 60][..], &[1; 20][..]), (&[30, 30], &[12])] {
        let allocator = SnugAlloc::new();
        test_seam::stop_clock(0);
        let burst =
            |mibs: &[usize]| mibs.iter().map(|mib| Marked::new(&allocator, mib * MIB)).collect::<Vec<_>>();
        let (ours, theirs, given_back) = (burst(mibs.0), Cell::new(Some(burst(mibs.1))), Cell::new(0));
        let free_theirs = || {
            let Some(blocks) = theirs.take() else { return };
            let before = allocator.held_bytes();
            thread::scope(|scope| _ = scope.spawn(|| (test_seam::stop_clock(0), drop(blocks))));
            given_back.set(before - allocator.held_bytes());
        };
        test_seam::hooking(&free_theirs, || drop(ours));
        assert!(
            given_back.get() >= 10 * MIB && allocator.held_bytes() <= 8 * MIB,
            "{mibs:?}: {given_back:?}"
        );
    }
}

#[test]
fn the_peak_counts_a_block_that_a_steady_load_keeps_taking_again() {
    let (fitted, mapped) = (MAX_FITTED / 2, 2 * MAX_FITTED);
    for (steady, other) in [(fitted, mapped), (mapped, fitted), (mapped, 2 * mapped), (fitted, fitted)] {
        let allocator = SnugAlloc::new();
        test_seam::stop_clock(0);
        (0..30).for_each(|_| drop(Marked::new(&allocator, steady)));
        let first = Marked::new(&allocator, steady);
        drop((Marked::new(&allocator, other), first));
        let peak = allocator.stats().peak_used_bytes;
        assert!((steady + other..steady + other + MIB / 2).contains(&peak), "{steady} and {other}: {peak}");
    }
}

#[test]
fn an_impossible_request_purges_nothing_and_waits_for_nobody() {
    let allocator = SnugAlloc::new();
    test_seam::stop_clock(0);
    let _live = (Marked::new(&allocator, 2 * MIB), Marked::new(&allocator, 5 * MIB));
    drop(Marked::new(&allocator, MIB / 2));
    let (held, (tell, told)) = (allocator.held_bytes(), mpsc::channel());
    let is_refused = thread::scope(|scope| {
        let _list = allocator.instance().unwrap().caches.lock();
        scope.spawn(|| {
            with_local(crate::Local::retire);
            test_seam::stop_clock(0);
            let layout = Layout::from_size_align(isize::MAX as usize - 4 * MIB, 8).unwrap();
            // SAFETY: the size is not zero.
            let attempt = || unsafe { allocator.alloc(layout) }.is_null();
            // With 32 bits the system might have that much.
            tell.send(test_seam::refusing(0..usize::MAX, None, attempt).0).unwrap();
        });
        told.recv_timeout(core::time::Duration::from_secs(60))
    });
    assert_eq!((is_refused, allocator.held_bytes()), (Ok(true), held));
}

fn home_of_this_thread(allocator: &SnugAlloc) -> Home {
    with_local(|local| local.find(allocator.instance().unwrap())).unwrap().home()
}

#[test]
fn two_busy_threads_do_not_stay_on_one_shard_while_others_idle() {
    let (allocator, joined) = (SnugAlloc::new(), Barrier::new(2));
    let (turn, all) = (Barrier::new(2), Barrier::new(FEW_SHARDS + 1));
    let work = |is_busy: bool| {
        test_seam::PROCESSORS.set(Some(1));
        test_seam::stop_clock(0);
        _ = (settle_in(&allocator), joined.wait());
        let first = home_of_this_thread(&allocator).0;
        for epoch in (1..4).filter(|_| is_busy) {
            // SAFETY: each block is freed with its layout.
            let call = |layout: Layout| unsafe { allocator.dealloc(allocator.alloc(layout), layout) };
            turn.wait();
            (0..300).for_each(|_| call(Layout::new::<[u8; 129 * KIB]>()));
            _ = (turn.wait(), test_seam::stop_clock(epoch * EPOCH_MS));
        }
        all.wait();
        [first, home_of_this_thread(&allocator).0]
    };
    let homes: Vec<_> = thread::scope(|scope| {
        let start =
            |number: usize| (scope.spawn(move || work(number.is_multiple_of(FEW_SHARDS))), joined.wait()).0;
        let threads: Vec<_> = (0..=FEW_SHARDS).map(start).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    let (one, other) = (homes[0], homes[FEW_SHARDS]);
    assert!(one[0] == other[0] && one[1] != other[1], "{homes:?}");
    assert!(homes[1..FEW_SHARDS].iter().all(|idle| idle[0] == idle[1]), "{homes:?}");
}

#[test]
fn a_shard_lends_only_while_its_thread_is_idle() {
    let (allocator, turn) = (SnugAlloc::new(), Barrier::new(2));
    test_seam::stop_clock(0);
    let lender = settle_in(&allocator);
    let mut blocks: Vec<_> = (0..300).map(|_| Marked::new(&allocator, 10 * KIB)).collect();
    blocks.drain(..299);
    // SAFETY: the block is live, and in a chunk.
    let is_borrowed = |block: &Marked| unsafe { Chunk::around(block.1) }.shard() == lender;
    let borrowed = thread::scope(|scope| {
        let borrower = scope.spawn(|| {
            test_seam::stop_clock(0);
            settle_in(&allocator);
            let step = |now: u32| {
                _ = (test_seam::stop_clock(now), turn.wait(), turn.wait());
                Marked::new(&allocator, 130 * KIB)
            };
            (1..9).map(step).collect::<Vec<_>>().iter().map(is_borrowed).collect::<Vec<_>>()
        });
        for now in 1..9 {
            turn.wait();
            (now < 6).then(|| drop(Marked::new(&allocator, 129 * KIB)));
            turn.wait();
        }
        borrower.join().unwrap()
    });
    assert_eq!(borrowed, [false, false, false, false, false, true, true, true]);
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "it has no caches")]
fn medium_blocks_that_another_thread_frees_wait_in_an_inbox_until_the_arena_is_locked() {
    let allocator = SnugAlloc::new();
    test_seam::stop_clock(0);
    let owner = settle_in(&allocator);
    let mut blocks: Vec<_> = (0..8).map(|_| Marked::new(&allocator, 100 * KIB)).collect();
    let last = blocks.pop();
    thread::scope(|scope| {
        scope.spawn(|| {
            test_seam::stop_clock(0);
            _ = (settle_in(&allocator), drop(last));
            let _arena = allocator.instance().unwrap().backend.arenas.arena(owner).lock();
            // A free that needed that lock would never return.
            blocks.truncate(4);
        });
    });
    assert_eq!((allocator.stats().used_blocks, allocator.check()), (4, Ok(())));
}

#[test]
#[cfg_attr(
    any(feature = "hardened", not(any(target_os = "linux", windows))),
    ignore = "needs caches that can be flushed"
)]
fn an_ended_threads_cache_goes_to_the_next_thread_or_is_flushed() {
    let allocator = SnugAlloc::new();
    let work = || {
        test_seam::stop_clock(0);
        while with_local(|local| local.enrol(allocator.instance_or_new().unwrap(), 0)).is_none() {}
        let cache = with_local(|local| local.find(allocator.instance().unwrap())).unwrap();
        let found = cache.filled(Class::of(64, 8).unwrap()).iter().filter_map(block_in).count();
        drop([(); 20].map(|()| Marked::new(&allocator, 64)));
        found
    };
    let in_a_thread = || thread::scope(|scope| scope.spawn(work).join().unwrap());
    let found = [in_a_thread(), in_a_thread()];
    assert!(found[0] == 0 && found[1] >= 10, "{found:?}");
    assert_eq!(allocator.stats().used_blocks, 0);
    allocator.trim();
    assert_eq!((allocator.held_bytes(), in_a_thread()), (0, 0));
}
