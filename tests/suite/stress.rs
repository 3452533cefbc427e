//! Threads that allocate, resize, hand over and free blocks. `SNUG_STRESS_SECONDS` sets each test's length.

use crate::common::process::is_emulated;
use crate::common::{Rng, Subject, layout};
use snugalloc::{MmapHeap, SnugAlloc, StaticHeap};
// The thread sanitizer cannot see into the standard library's mutex.
use spin::mutex::SpinMutex as Mutex;
use std::alloc::{GlobalAlloc, Layout};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

struct Owned(*mut u8, Layout, u8);

// SAFETY: a block belongs to whoever holds it.
unsafe impl Send for Owned {}

impl Owned {
    fn places(&self) -> impl Iterator<Item = usize> + use<> {
        (0..self.1.size()).step_by(self.1.size() / 16 + 1)
    }

    fn fill(self) -> Self {
        // SAFETY: the places are in the block.
        self.places().for_each(|at| unsafe { self.0.add(at).write(self.2) });
        self
    }

    fn expect(&self, block: *mut u8, len: usize, byte: u8) {
        // SAFETY: the places are in the block.
        assert!(self.places().all(|at| at >= len || unsafe { block.add(at).read() } == byte));
    }

    fn free(self, heap: &impl Subject) {
        self.expect(self.0, usize::MAX, self.2);
        // SAFETY: the block is live.
        unsafe { heap.dealloc(self.0, self.1) };
    }
}

/// The requests that were served, and those that failed.
#[derive(Default)]
struct Tally([AtomicUsize; 2]);

impl Tally {
    fn count(&self, block: *mut u8) -> *mut u8 {
        self.0[usize::from(block.is_null())].fetch_add(1, Relaxed);
        block
    }
}

/// One thread's short life.
fn work(heap: &impl Subject, shelf: &[Mutex<Option<Owned>>], tally: &Tally, max_size: usize, mut rng: Rng) {
    let (mut own, small) = (Vec::<Owned>::new(), rng.size(max_size.min(8192)));
    for _ in 0..rng.size(20_000) {
        let cap = if rng.below(200) == 0 { max_size } else { small };
        let size = rng.size(cap);
        let taken = (rng.below(300) < own.len()).then(|| own.swap_remove(rng.below(own.len())));
        // SAFETY: each block is live when it is used, with its latest layout.
        own.extend(unsafe {
            match (taken, rng.below(1000)) {
                (None, 0) => {
                    heap.check().unwrap();
                    heap.trim();
                    None
                }
                (None, roll) => {
                    let layout = layout(size, 1 << rng.below(7));
                    let block =
                        tally.count(if roll < 200 { heap.alloc_zeroed(layout) } else { heap.alloc(layout) });
                    let new = Some(Owned(block, layout, roll as u8)).filter(|_| !block.is_null());
                    new.inspect(|new| new.expect(block, if roll < 200 { size } else { 0 }, 0))
                        .map(Owned::fill)
                }
                (Some(old), ..200) => match tally.count(heap.realloc(old.0, old.1, size)) {
                    block if block.is_null() => Some(old),
                    block => {
                        old.expect(block, size, old.2);
                        Some(Owned(block, layout(size, old.1.align()), !old.2).fill())
                    }
                },
                (Some(old), ..500) => shelf[rng.below(shelf.len())].lock().replace(old),
                (Some(old), _) => {
                    old.free(heap);
                    None
                }
            }
        });
    }
    own.into_iter().for_each(|owned| owned.free(heap));
}

fn deadline() -> Instant {
    let seconds = std::env::var("SNUG_STRESS_SECONDS").map_or(1.0, |seconds| seconds.parse().unwrap());
    Instant::now() + Duration::from_secs_f64(seconds)
}

/// Gives the share of the requests that failed.
fn stress(heap: &(impl Subject + Sync), max_size: usize) -> f64 {
    let tally = Tally::default();
    let end = deadline();
    let shelf: Vec<_> = (0..500).map(|_| Mutex::new(None)).collect();
    let lane = |lane: u64| {
        for life in (0..).take_while(|&life| life == 0 || Instant::now() < end) {
            let rng = Rng(lane << 32 | life);
            std::thread::scope(|scope| {
                scope.spawn(|| work(heap, &shelf, &tally, max_size, rng)).join().unwrap()
            });
        }
    };
    // Every thread is joined by hand: the thread sanitizer cannot see a scope wait.
    std::thread::scope(|scope| {
        let lanes: Vec<_> = (0..8).map(|number| scope.spawn(move || lane(number))).collect();
        lanes.into_iter().for_each(|lane| lane.join().unwrap());
    });
    shelf.into_iter().filter_map(Mutex::into_inner).for_each(|owned| owned.free(heap));
    heap.trim();
    assert_eq!((heap.check(), heap.stats().used_blocks), (Ok(()), 0));
    let [served, failed] = tally.0.map(AtomicUsize::into_inner);
    assert!(served > 1000, "{served} requests were served, and {failed} failed");
    failed as f64 / (served + failed) as f64
}

#[test]
fn snug_alloc() {
    let allocator = SnugAlloc::new();
    assert_eq!((stress(&allocator, 12 << 20), allocator.held_bytes()), (0.0, 0));
}

#[test]
fn snug_alloc_at_its_limit() {
    let allocator = SnugAlloc::with_limit(6 << 20);
    assert!((f64::MIN_POSITIVE..0.5).contains(&stress(&allocator, 6 << 20)));
    assert!(allocator.stats().peak_used_bytes <= 6 << 20);
}

#[test]
fn fixed_heaps() {
    static STATIC: StaticHeap<65536> = StaticHeap::new();
    std::thread::scope(|scope| {
        let other = scope.spawn(|| stress(&STATIC, 4096));
        assert!(stress(&MmapHeap::lazy(4 << 20), 1 << 19) < 0.1 && other.join().unwrap() < 0.5);
    });
}

/// Uses the allocators in turn, and frees all that it takes.
fn use_each(heaps: &[SnugAlloc], seed: u64) {
    let (mut rng, mut live) = (Rng(seed), Vec::new());
    for _ in 0..600 {
        let (heap, layout) = (&heaps[rng.below(heaps.len())], layout(rng.size(3000), 8));
        // SAFETY: the size is not zero.
        live.push((Owned(unsafe { heap.alloc(layout) }, layout, seed as u8).fill(), heap));
        if rng.below(2) == 0 {
            let (owned, heap) = live.swap_remove(rng.below(live.len()));
            owned.free(heap);
        }
    }
    live.into_iter().for_each(|(owned, heap)| owned.free(heap));
}

#[test]
fn allocators_are_dropped_while_their_threads_end() {
    for round in 0..if is_emulated() { 5 } else { 40 } {
        // More than a thread remembers.
        let heaps: Mutex<_> = Mutex::new(Some(Arc::new([(); 9].map(|()| SnugAlloc::new()))));
        let (shared, waiting) = (|| heaps.lock().clone().unwrap(), AtomicUsize::new(3));
        // The thread sanitizer cannot see the order that an `Arc` keeps, so the lock keeps it too.
        let user = |seed: u64| {
            let own = shared();
            use_each(&*own, round << 8 | seed);
            let mut heaps = heaps.lock();
            drop(own);
            if seed > 0 && waiting.fetch_sub(1, Relaxed) == 1 {
                *heaps = None;
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(|| user(0)).join().unwrap();
            // Its caches are gone from every allocator, so nothing is kept.
            assert!(shared().iter().all(|heap| heap.trim() > 0 && heap.held_bytes() == 0));
            [1, 2, 3]
                .map(|seed| scope.spawn(move || user(seed)))
                .into_iter()
                .for_each(|user| user.join().unwrap());
        });
    }
}

/// Two threads pass small blocks through their caches and slabs, while a third robs the caches and splits the slabs.
#[test]
fn caches_are_robbed_while_they_are_in_use() {
    let (heap, end, working) = (SnugAlloc::new(), deadline(), AtomicUsize::new(2));
    let owner = |seed: u64| {
        let (mut rng, mut live) = (Rng(seed), Vec::new());
        while Instant::now() < end {
            let (count, sizes) = (rng.size(3000), [rng.size(300), rng.size(3000)]);
            for _ in 0..5000 {
                let layout = layout(sizes[rng.below(2)], 8);
                // SAFETY: the size is not zero.
                live.push(Owned(unsafe { heap.alloc(layout) }, layout, rng.below(256) as u8).fill());
                while live.len() > count {
                    live.swap_remove(rng.below(live.len())).free(&heap);
                }
            }
        }
        live.into_iter().for_each(|owned| owned.free(&heap));
    };
    /// It counts down even if its thread fails.
    struct Working<'count>(&'count AtomicUsize);
    impl Drop for Working<'_> {
        fn drop(&mut self) {
            self.0.fetch_sub(1, Relaxed);
        }
    }
    std::thread::scope(|scope| {
        let (owner, working) = (&owner, &working);
        let owners = [1, 2].map(|seed| scope.spawn(move || (Working(working), owner(seed)).1));
        while working.load(Relaxed) > 0 {
            heap.trim();
        }
        owners.into_iter().for_each(|owner| owner.join().unwrap());
    });
    heap.trim();
    assert_eq!((heap.check(), heap.held_bytes()), (Ok(()), 0));
}
