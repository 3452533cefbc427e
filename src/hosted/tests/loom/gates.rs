//! Calls that meet a profile's gates while those open or close. Every block is sampled.

use super::{SMALL, User, backend, model_with, spawn};
use crate::hosted::SnugAlloc;
use crate::os::Syscall;
use crate::os::test_seam;
use core::alloc::Layout;
use core::ptr;

impl User {
    fn allocate_gated(&self) -> usize {
        // SAFETY: the `Local` is this model thread's.
        let block = unsafe { self.0.allocate_by(&self.1, SMALL, 8) }.addr();
        assert_ne!(block, 0);
        Self::touch(block);
        block
    }

    fn free_gated(&self, block: usize) {
        Self::touch(block);
        // SAFETY: the block is live, and has this layout.
        unsafe {
            self.0.deallocate_by(
                &self.1,
                ptr::with_exposed_provenance_mut(block),
                Layout::new::<[u64; SMALL / 8]>(),
            )
        };
    }

    /// One whose next allocation and free would be hits.
    fn warm(allocator: &'static SnugAlloc) -> Self {
        let user = User::with_cache(allocator);
        user.free_gated(user.allocate_gated());
        user
    }
}

fn live_samples(allocator: &SnugAlloc) -> usize {
    allocator.instance().unwrap().sampler.lock().running().unwrap().sample_count()
}

/// Runs a model on a stack that has room for the sampler. Starting a profile takes every lock, which makes many schedules.
fn profiled(preemptions: usize, work: fn(&'static SnugAlloc)) {
    model_with(preemptions, move |allocator| spawn(move || work(allocator)).join().unwrap());
}

#[test]
fn a_block_that_is_sampled_as_a_profile_starts_is_seen_to_be_freed() {
    profiled(2, |allocator| {
        let (user, other) = (User::warm(allocator), User::warm(allocator));
        let starter = spawn(move || allocator.start_profile(1).unwrap());
        let (block, _other) = spawn(move || (other.allocate_gated(), other)).join().unwrap();
        user.free_gated(block);
        starter.join().unwrap();
        assert_eq!(live_samples(allocator), 0);
        let block = user.allocate_gated();
        assert_eq!(live_samples(allocator), 1);
        user.free_gated(block);
    });
}

#[test]
fn calls_beside_the_end_of_a_profile() {
    profiled(1, |allocator| {
        allocator.start_profile(1).unwrap();
        let user = User::warm(allocator);
        let old = user.allocate_gated();
        let stopper = spawn(|| allocator.stop_profile());
        user.free_gated(old);
        let new = user.allocate_gated();
        stopper.join().unwrap();
        allocator.start_profile(1).unwrap();
        user.free_gated(new);
        assert_eq!(live_samples(allocator), 0);
    });
}

#[test]
fn a_thread_that_knows_the_last_profile_meets_the_next() {
    profiled(2, |allocator| {
        allocator.start_profile(1).unwrap();
        let user = User::warm(allocator);
        allocator.stop_profile();
        let starter = spawn(|| allocator.start_profile(1).unwrap());
        let first = user.allocate_gated();
        starter.join().unwrap();
        let second = user.allocate_gated();
        user.free_gated(first);
        assert_eq!(live_samples(allocator), 1);
        user.free_gated(second);
    });
}

/// A block whose layout names a small class, but which had no memory to move to.
fn mismatched(user: &User) -> usize {
    const LARGE: usize = 5 << 20;
    let block = ptr::with_exposed_provenance_mut(user.allocate(LARGE));
    // SAFETY: the block is live, and has that layout.
    let shrink = || unsafe { user.0.reallocate_on(&user.1, block, Some(LARGE), SMALL, 8) };
    let block = test_seam::refusing(0..usize::MAX, Some(Syscall::Map), shrink).0.addr();
    assert!(user.0.may_have_mismatch());
    block
}

#[test]
fn a_profile_starts_as_layouts_are_trusted_again() {
    profiled(2, |allocator| {
        let user = User::with_cache(allocator);
        let block = mismatched(&user);
        let starter = spawn(move || allocator.start_profile(1).unwrap());
        user.free_gated(block);
        starter.join().unwrap();
        user.free_gated(user.allocate_gated());
        assert_eq!(live_samples(allocator), 0);
    });
}

#[test]
fn an_emergency_block_is_made_as_layouts_are_trusted_again() {
    profiled(2, |allocator| {
        let user = User::with_cache(allocator);
        let block = mismatched(&user);
        let handler = spawn(move || {
            // This is what a signal handler finds when it has interrupted a call under a lock.
            let (other, _arena) = (User::new(allocator), backend(allocator).arenas.arena(0).lock());
            other.1.slow_call(|_| other.allocate(SMALL))
        });
        user.free_gated(block);
        let emergency = handler.join().unwrap();
        user.free_gated(emergency);
        user.cache().each_block(&mut |_, block| assert_ne!(block, emergency));
    });
}
