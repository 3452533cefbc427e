//! Loom models of the real code. Run them with `scripts/loom`.

use crate::hosted::cache::stack::{self, EMPTY, Stack};
use crate::hosted::common::grant::Slot;
use crate::hosted::{Local, SnugAlloc};
use crate::lock::Lock;
use crate::os::{Mutex, fence, test_seam};
use crate::support::sync::Watch;
use crate::support::sync::model::{SEES_STACKS, explore};
use core::alloc::Layout;
use core::ptr;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use loom::thread;
use std::boxed::Box;
use std::sync::Arc;
use std::vec::Vec;

const SMALL: usize = 64;
const RUN: usize = 200_000;

/// One model thread's use of an allocator. Loom sees each block as written when it changes hands.
struct User(&'static SnugAlloc, Box<Local>);

// SAFETY: all model threads run on one real thread, and a `Local` is used by one at a time.
unsafe impl Send for User {}

impl User {
    fn new(allocator: &'static SnugAlloc) -> Self {
        User(allocator, Local::new().into())
    }

    fn with_cache(allocator: &'static SnugAlloc) -> Self {
        let user = Self::new(allocator);
        while user.1.enrol(allocator.instance_or_new().unwrap()).is_none() {}
        user
    }

    fn touch(block: usize) {
        // SAFETY: the block is ours, and a `Watch` is any byte.
        unsafe { &*ptr::with_exposed_provenance::<Watch>(block) }.write();
    }

    fn allocate(&self, size: usize) -> usize {
        // SAFETY: the `Local` is this model thread's, and is retired by hand.
        let block = unsafe { self.0.allocate_on(&self.1, size, 8) }.addr();
        assert_ne!(block, 0);
        Self::touch(block);
        block
    }

    fn free(&self, block: usize) {
        Self::touch(block);
        // SAFETY: the block is live.
        unsafe { self.0.free_on(&self.1, ptr::with_exposed_provenance_mut(block), 0) };
    }

    fn trim(&self) {
        // SAFETY: as in `allocate`.
        unsafe { self.0.trim_on(&self.1) };
    }
}

impl Drop for User {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.1.retire();
        }
    }
}

/// Explores `work` on a new allocator, which must be left sound and empty.
fn model(work: fn(&'static SnugAlloc)) {
    explore(move || {
        test_seam::stop_clock(0);
        let owned = Box::into_raw(SnugAlloc::new().into());
        // SAFETY: `work` joins its threads before the value is dropped.
        let allocator: &SnugAlloc = unsafe { &*owned };
        work(allocator);
        allocator.check().unwrap();
        assert_eq!(allocator.stats().used_blocks, 0);
        User::new(allocator).trim();
        assert_eq!(allocator.held_bytes(), 0);
        // SAFETY: as above.
        drop(unsafe { Box::from_raw(owned) });
    });
}

fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> thread::JoinHandle<T> {
    thread::Builder::new().stack_size(1 << 16).spawn(work).unwrap()
}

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
    explore(|| {
        test_seam::stop_clock(0);
        // The stand-ins go by their addresses, so the allocator must not move.
        let (allocator, local) = (Box::new(SnugAlloc::new()), Box::new(Local::new()));
        while local.enrol(allocator.instance_or_new().unwrap()).is_none() {}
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

#[test]
fn statistics_against_allocation() {
    model(|allocator| {
        let user = User::new(allocator);
        user.free(user.allocate(RUN));
        let other = spawn(move || allocator.stats().used_blocks);
        let block = user.allocate(RUN);
        assert!(other.join().unwrap() <= 1);
        user.free(block);
    });
}

#[test]
fn a_cache_is_robbed_while_its_owner_takes_its_lock() {
    model(|allocator| {
        let owner = User::with_cache(allocator);
        owner.free(owner.allocate(SMALL));
        let thief = spawn(move || User::new(allocator).trim());
        let blocks = [SMALL, SMALL].map(|size| owner.allocate(size));
        assert_ne!(blocks[0], blocks[1]);
        blocks.into_iter().for_each(|block| owner.free(block));
        thief.join().unwrap();
    });
}

/// One stack, whose every word loom sees, and three blocks.
struct Scene {
    top: Slot,
    ceiling: AtomicUsize,
    slots: [Slot; 4],
    blocks: [Aligned; 3],
}

#[repr(align(8))]
struct Aligned(Watch);

impl Scene {
    fn stack(&self) -> Stack<'_> {
        Stack { top: &self.top, ceiling: &self.ceiling }
    }

    fn filled(&self) -> &[Slot] {
        &self.slots[1..=self.stack().height(&self.slots[0])]
    }

    fn block(&self, number: usize) -> usize {
        ptr::from_ref(&self.blocks[number].0).expose_provenance()
    }

    fn push(&self, block: usize) {
        User::touch(block);
        assert!(self.stack().push(block, || true));
    }

    fn pop(&self, fits: bool) -> Option<usize> {
        self.stack().pop(1, |_| fits).map(|block| block.get()).inspect(|&block| User::touch(block))
    }

    /// The steps of `Cache::rob`.
    fn rob(&self) -> Vec<usize> {
        let mut stolen = Vec::new();
        stack::mark(self.filled());
        assert!(fence::heavy());
        stack::claim(self.filled(), |block| stolen.push(block));
        stolen.iter().for_each(|&block| User::touch(block));
        stolen
    }
}

/// The owner starts with two blocks cached and the third in hand, and gives those that it ends with in hand. Each must
/// end up in just one place.
fn hand_over(owner: fn(&Scene) -> Vec<usize>) {
    explore(move || {
        SEES_STACKS.set(true);
        let (top, slots, blocks) =
            (Slot::new(0), [0; 4].map(Slot::new), [(); 3].map(|()| Aligned(Watch::new())));
        let scene: &'static Scene =
            Box::leak(Scene { top, ceiling: AtomicUsize::new(0), slots, blocks }.into());
        scene.slots[0].store(EMPTY, Relaxed);
        // SAFETY: the floor is empty, and has three slots after it.
        unsafe {
            scene.stack().set_top(&scene.slots[0], 0);
            scene.stack().set_ceiling(&scene.slots[0], 3);
        }
        (0..2).for_each(|number| scene.push(scene.block(number)));
        let thief = spawn(move || scene.rob());
        let mut found = owner(scene);
        found.extend(thief.join().unwrap());
        found.extend(scene.filled().iter().filter_map(stack::block_in));
        found.sort_unstable();
        assert_eq!(found, [0, 1, 2].map(|number| scene.block(number)));
    });
}

#[test]
fn a_theft_against_pops() {
    hand_over(|scene| {
        [scene.pop(true), scene.pop(true), Some(scene.block(2))].into_iter().flatten().collect()
    });
}

#[test]
fn a_theft_against_a_push_and_a_pop() {
    hand_over(|scene| (scene.push(scene.block(2)), scene.pop(true)).1.into_iter().collect());
}

#[test]
fn a_theft_against_a_slot_that_is_filled_again() {
    hand_over(|scene| {
        let popped = scene.pop(true);
        scene.push(scene.block(2));
        popped.into_iter().collect()
    });
}

#[test]
fn a_theft_against_a_block_that_comes_straight_back() {
    hand_over(|scene| {
        scene.pop(true).inspect(|&block| scene.push(block));
        [scene.block(2)].into()
    });
}

#[test]
fn a_theft_against_a_block_that_does_not_fit() {
    hand_over(|scene| {
        [scene.pop(false), scene.pop(true), Some(scene.block(2))].into_iter().flatten().collect()
    });
}

/// `Spin` is the `spin` crate's code, which loom cannot see into.
struct Modelled(Mutex<()>);

// SAFETY: the closure runs under the mutex's guard.
unsafe impl Lock for Modelled {
    const INIT: Self = Modelled(Mutex::new(()));

    fn with<T>(&self, work: impl FnOnce() -> T) -> T {
        let _guard = self.0.lock();
        work()
    }
}

#[test]
fn a_locked_heap_from_its_first_use() {
    explore(|| {
        let heap = Arc::new(crate::StaticHeap::<512, Modelled>::new());
        let cycle = |heap: &crate::StaticHeap<512, Modelled>| {
            let block = heap.allocate(Layout::new::<u64>()).unwrap();
            User::touch(block.addr().get());
            // SAFETY: the block is live.
            unsafe { heap.deallocate(block, Layout::new::<u64>()) };
        };
        let shared = Arc::clone(&heap);
        let other = spawn(move || cycle(&shared));
        cycle(&heap);
        other.join().unwrap();
        assert_eq!((heap.check(), heap.stats().free_blocks), (Ok(()), 1));
    });
}
