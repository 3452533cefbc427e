//! One thread takes the blocks of another's cache while the owner uses it. Loom sees every word of the stack.

use super::{SMALL, User, backend, model, slab_blocks, spawn};
use crate::hosted::SnugAlloc;
use crate::hosted::arena::homes::Home;
use crate::hosted::common::grant::Slot;
use crate::hosted::common::size_class::Class;
use core::sync::atomic::Ordering::Relaxed;
use std::vec::Vec;

/// Two sizes of one medium class.
const MEDIUM: [usize; 2] = [2060, 2290];

/// Flushes every cache, and then takes three small blocks for itself. The flushed ones come first.
fn flush_and_take(allocator: &'static SnugAlloc) -> Vec<usize> {
    // SAFETY: this thread has no cache.
    unsafe { allocator.instance().unwrap().flush_all_caches(None) };
    let slots = [0; 3].map(Slot::new);
    let left =
        backend(allocator).bins.take_from(0, Class::of(SMALL, 8).unwrap(), &slots).unwrap_or(slots.len());
    slots[left..].iter().map(|slot| slot.load(Relaxed)).inspect(|&block| User::touch(block)).collect()
}

/// Runs `work` beside a remote flush. It gives the blocks that it ends with, and no block may end up in two places.
fn beside_a_remote_flush(owner: User, size: usize, work: impl FnOnce(&User) -> Vec<usize>) {
    let allocator = owner.0;
    owner.cache().show_to_loom(Class::of(size, 8).unwrap());
    let flusher = spawn(move || flush_and_take(allocator));
    let mut live = work(&owner);
    live.extend(flusher.join().unwrap());
    let mut all = live.clone();
    owner.cache().each_block(&mut |_, block| all.push(block));
    for (place, &block) in all.iter().enumerate() {
        assert!(!all[..place].contains(&block), "a block is in two places");
        assert!(
            backend(allocator).identify(Home(None), block, None).is_ok(),
            "a block is both free and in use"
        );
    }
    live.into_iter().for_each(|block| owner.free(block));
}

/// The owner starts with two small blocks in its cache, and a third in hand.
fn with_two_cached(work: fn(&User, usize) -> Vec<usize>) {
    model(move |allocator| {
        // The last stays live, and so does the slab.
        let ([first, second, third, last], owner) = (slab_blocks(allocator), User::with_cache(allocator));
        // The capacity rises until all three fit.
        [first, second, third].into_iter().for_each(|block| owner.free(block));
        assert_eq!(owner.allocate(SMALL), third);
        beside_a_remote_flush(owner, SMALL, |owner| [work(owner, third), [last].into()].concat());
    });
}

#[test]
fn against_pops() {
    with_two_cached(|owner, third| [owner.allocate(SMALL), owner.allocate(SMALL), third].into());
}

#[test]
fn against_a_push_and_a_pop() {
    with_two_cached(|owner, third| {
        owner.free(third);
        [owner.allocate(SMALL)].into()
    });
}

#[test]
fn against_a_slot_that_is_filled_again() {
    with_two_cached(|owner, third| {
        let popped = owner.allocate(SMALL);
        owner.free(third);
        [popped].into()
    });
}

#[test]
fn against_a_block_that_comes_straight_back() {
    with_two_cached(|owner, third| {
        owner.free(owner.allocate(SMALL));
        [third].into()
    });
}

#[test]
fn against_an_owner_that_empties_its_cache() {
    with_two_cached(|owner, third| {
        // SAFETY: the cache is the owner's.
        unsafe { owner.cache().flush(backend(owner.0)) };
        [third].into()
    });
}

#[test]
fn against_a_block_that_does_not_fit() {
    model(|allocator| {
        let owner = User::with_cache(allocator);
        owner.free(owner.allocate(MEDIUM[0]));
        assert_eq!(owner.cache().filled(Class::of(MEDIUM[1], 8).unwrap()).len(), 1);
        beside_a_remote_flush(owner, MEDIUM[0], |owner| [owner.allocate(MEDIUM[1])].into());
    });
}
