//! First use, a thread's end, a drop, and calls beside upkeep.

use super::{PREEMPTIONS, RUN, SMALL, User, backend, model, model_with, spawn};
use crate::hosted::common::size_class::Class;
use crate::hosted::{Local, SnugAlloc};
use crate::os::test_seam;
use crate::support::sync::model::explore;
use core::ptr;
use loom::thread;
use std::boxed::Box;

#[test]
fn first_use_by_two_threads() {
    model(|allocator| {
        let other = spawn(move || User::new(allocator).allocate(SMALL));
        let user = User::new(allocator);
        let blocks = [user.allocate(SMALL), other.join().unwrap()];
        assert_ne!(blocks[0], blocks[1]);
        blocks.into_iter().for_each(|block| user.free(block));
    });
}

#[test]
fn free_from_another_thread() {
    model(|allocator| {
        let owner = User::new(allocator);
        let (kept, given) = (owner.allocate(SMALL), owner.allocate(SMALL));
        let other = spawn(move || User::new(allocator).free(given));
        let next = owner.allocate(SMALL);
        other.join().unwrap();
        [kept, next].into_iter().for_each(|block| owner.free(block));
    });
}

#[test]
fn a_block_goes_through_an_inbox_while_its_arena_is_used() {
    const SIZE: usize = 100_000;
    model_with(2, |allocator| {
        let (owner, freer) = (User::with_cache(allocator), User::with_cache(allocator));
        let (given, class) = (owner.allocate(SIZE), Class::of(SIZE, 8).unwrap());
        let other = spawn(move || {
            User::touch(given);
            // SAFETY: the block is live, and has a header.
            unsafe { backend(allocator).give_medium(freer.cache().home(), class, given) };
            freer
        });
        let next = owner.allocate(SIZE);
        let _freer = other.join().unwrap();
        owner.free(next);
    });
}

#[test]
fn a_thread_ends_while_another_starts() {
    model(|allocator| {
        let leaver = User::with_cache(allocator);
        leaver.free(leaver.allocate(SMALL));
        let other = spawn(move || drop(leaver));
        let user = User::with_cache(allocator);
        user.free(user.allocate(SMALL));
        other.join().unwrap();
    });
}

#[test]
fn a_thread_ends_while_its_allocator_is_dropped() {
    explore(PREEMPTIONS, || {
        test_seam::stop_clock(0);
        // The stand-ins go by their addresses, so the allocator must not move.
        let (allocator, local) = (Box::new(SnugAlloc::new()), Box::new(Local::new()));
        while local.enrol(allocator.instance_or_new().unwrap(), 0).is_none() {}
        // SAFETY: the `Local` is this model thread's until it is handed over, and the block is freed once.
        unsafe { allocator.free_on(&local, allocator.allocate_on(&local, SMALL, 8), 0) };
        static UNUSED: SnugAlloc = SnugAlloc::new();
        let leaver = User(&UNUSED, local);
        let other = spawn(move || drop(leaver));
        drop(allocator);
        other.join().unwrap();
        assert_eq!(crate::hosted::instance::registry::REGISTRY.lock().first_from((0, 0)), None);
    });
}

#[test]
fn purge_against_allocation() {
    model(|allocator| {
        let user = User::new(allocator);
        user.free(user.allocate(RUN));
        let other = spawn(move || User::new(allocator).trim());
        let block = user.allocate(RUN);
        let bytes = ptr::with_exposed_provenance_mut::<u8>(block);
        // SAFETY: the block is live.
        unsafe {
            bytes.write(7);
            other.join().unwrap();
            assert_eq!(bytes.read(), 7);
        }
        user.free(block);
    });
}

#[test]
fn the_chunk_map_is_read_while_it_grows() {
    model(|allocator| {
        let user = User::new(allocator);
        let mapping = user.allocate(5 << 20);
        let other = spawn(move || User::new(allocator).allocate(RUN));
        thread::yield_now();
        user.free(mapping);
        user.free(other.join().unwrap());
    });
}

/// Each piece of the statistics takes every lock, which makes many schedules.
#[test]
fn statistics_against_allocation() {
    model_with(2, |allocator| {
        let user = User::new(allocator);
        user.free(user.allocate(RUN));
        let other = spawn(move || allocator.stats().used_blocks);
        let block = user.allocate(RUN);
        assert!(other.join().unwrap() <= 1);
        user.free(block);
    });
}
