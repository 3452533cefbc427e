//! Heaps that ask for their memory: a `GrowingHeap` on each kind of source, and arenas.

use crate::common::model::{FITS, run};
use crate::common::process::{case, spawn};
use crate::common::subjects::Memory;
use crate::common::{Rng, layout};
use snugalloc::lock::Lock;
use snugalloc::{Arena, GrowingHeap, MmapHeap, Source};
use std::alloc::GlobalAlloc;
use std::collections::BTreeSet;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

const PAGE: usize = 4096;

/// The pages that a source has lent, by number, and how often it was asked.
#[derive(Default)]
struct Ledger {
    lent: BTreeSet<usize>,
    requests: usize,
    refuses_returns: bool,
}

/// Gives the lowest run of pages that is free, and overwrites what it gets back.
struct Pages<const JOINS: bool> {
    memory: Memory,
    ledger: Arc<Mutex<Ledger>>,
}

// SAFETY: the memory is the value's own.
unsafe impl<const JOINS: bool> Send for Pages<JOINS> {}

fn heap_of<const JOINS: bool>(pages: usize) -> (GrowingHeap<Pages<JOINS>>, Arc<Mutex<Ledger>>) {
    let ledger = Arc::<Mutex<Ledger>>::default();
    (GrowingHeap::new(Pages { memory: Memory::new(pages * PAGE), ledger: ledger.clone() }), ledger)
}

// SAFETY: each page is of one block of the system's, and is lent once at a time.
unsafe impl<const JOINS: bool> Source for Pages<JOINS> {
    const JOINS: bool = JOINS;

    fn acquire(&mut self, len: usize) -> Option<NonNull<u8>> {
        let (mut ledger, count) = (self.ledger.lock().unwrap(), len / PAGE);
        assert!(len > 0 && len.is_multiple_of(PAGE));
        ledger.requests += 1;
        let is_free = |&first: &usize| ledger.lent.range(first..first + count).next().is_none();
        let first = (0..=(self.memory.len / PAGE).checked_sub(count)?).find(is_free)?;
        ledger.lent.extend(first..first + count);
        NonNull::new(self.memory.at(first * PAGE))
    }

    unsafe fn release(&mut self, start: NonNull<u8>, len: usize) -> bool {
        let (mut ledger, offset) =
            (self.ledger.lock().unwrap(), start.addr().get() - self.memory.start.addr());
        assert!(offset.is_multiple_of(PAGE) && len.is_multiple_of(PAGE));
        if !ledger.refuses_returns {
            assert!((offset / PAGE..(offset + len) / PAGE).all(|page| ledger.lent.remove(&page)));
            // SAFETY: the pages are ours again.
            unsafe { start.write_bytes(0xff, len) };
        }
        !ledger.refuses_returns
    }
}

fn lent(ledger: &Mutex<Ledger>) -> usize {
    ledger.lock().unwrap().lent.len() * PAGE
}

fn agrees_with_the_model<const JOINS: bool>() {
    for seed in 0..if cfg!(miri) { 1 } else { 6 } {
        let ((heap, ledger), mut rng) = (heap_of::<JOINS>(4096), Rng(seed + 1));
        run(
            &heap,
            20_000,
            &FITS,
            (0..if cfg!(miri) { 100 } else { 1500 })
                .map(|_| rng.below(usize::MAX) as u64 ^ (rng.below(1 << 30) as u64) << 34),
        );
        let before = lent(&ledger);
        assert_eq!(heap.trim(), before - lent(&ledger));
        // Only the first piece stays, which has the index.
        assert!(heap.check().is_ok() && heap.stats().free_blocks == 1 && (!JOINS || lent(&ledger) == PAGE));
        drop(heap);
        assert_eq!(lent(&ledger), 0);
    }
}

#[test]
fn a_growing_heap_agrees_with_the_model_and_gives_all_back() {
    agrees_with_the_model::<true>();
    agrees_with_the_model::<false>();
}

#[test]
fn a_block_at_the_end_grows_in_place_and_the_source_is_seldom_asked() {
    let (heap, ledger) = heap_of::<true>(1024);
    let block = heap.allocate(layout(100, 8)).unwrap();
    for size in (200..1_000_000).step_by(100) {
        // SAFETY: the block is live, with the size before.
        assert_eq!(unsafe { heap.reallocate(block, layout(size - 100, 8), size) }, Ok(block));
    }
    assert!(ledger.lock().unwrap().requests < 15);
    heap.trim();
    assert_eq!(lent(&ledger), 1_000_400_usize.next_multiple_of(PAGE));
}

#[test]
fn the_last_page_is_used_and_a_refusal_changes_nothing() {
    let (heap, ledger) = heap_of::<true>(64);
    let count = std::iter::from_fn(|| heap.allocate(layout(6000, 8)).ok()).count();
    assert_eq!((count, lent(&ledger)), (64 * PAGE / 6016, 64 * PAGE));
    let before = heap.stats();
    for size in [6000, 1 << 30, isize::MAX as usize - 7] {
        assert!(heap.allocate(layout(size, 8)).is_err() && heap.stats() == before);
    }
}

#[test]
fn what_a_source_refuses_stays_in_the_heap() {
    fn refused<const JOINS: bool>() {
        let (heap, ledger) = heap_of::<JOINS>(64);
        let blocks = [(); 5].map(|()| heap.c_malloc(20_000).unwrap());
        // SAFETY: the blocks are live.
        blocks.iter().for_each(|block| unsafe { heap.c_free(block.as_ptr()) });
        ledger.lock().unwrap().refuses_returns = true;
        let before = heap.stats();
        assert_eq!((heap.trim(), heap.check(), heap.stats()), (0, Ok(()), before));
    }
    refused::<true>();
    refused::<false>();
}

#[test]
fn an_aligned_request_grows_the_heap_before_it_tries_every_hole_and_tries_them_if_it_cannot() {
    let (heap, ledger) = heap_of::<true>(256);
    let [hole, aligned] = [layout(23, 8), layout(8, 4096)];
    let pair = |_| (heap.allocate(hole).unwrap(), heap.allocate(layout(7, 8)).unwrap()).0;
    let holes: Vec<_> = (0..3000).map(pair).collect();
    // The one hole that suits is freed first, so that it is tried last.
    let suits = |block: &NonNull<u8>| (block.addr().get() + 8) % 4096 <= 8;
    let one = holes.iter().copied().find(suits).unwrap();
    while heap.largest_free_block() > 0 {
        heap.allocate(layout(1, 1)).unwrap();
    }
    // SAFETY: the blocks are live.
    unsafe {
        let is_far = |block: &&NonNull<u8>| (64..4032).contains(&(block.addr().get() % 4096));
        [one].iter().chain(holes.iter().filter(is_far)).for_each(|&block| heap.deallocate(block, hole));
    }
    let (before, place) = (lent(&ledger), one.addr().get().next_multiple_of(4096));
    assert!(heap.allocate(aligned).unwrap().addr().get() != place && lent(&ledger) > before);
    let later: Vec<_> = std::iter::from_fn(|| heap.allocate(aligned).ok()).collect();
    assert!(later.iter().any(|block| block.addr().get() == place) && lent(&ledger) == 256 * PAGE);
}

#[test]
fn threads_share_a_heap_that_grows_and_shrinks() {
    let (heap, ledger) = heap_of::<false>(4096);
    let work = |seed: u64| {
        let mut rng = Rng(seed);
        for _ in 0..if cfg!(miri) { 5 } else { 300 } {
            let layouts = [(); 8].map(|()| layout(1 + rng.below(30_000), 1 << rng.below(10)));
            // SAFETY: each block is written within its size, and freed once.
            unsafe {
                let blocks = layouts.map(|layout| heap.alloc(layout));
                blocks.iter().zip(layouts).for_each(|(block, it)| block.write_bytes(seed as u8, it.size()));
                heap.trim();
                for (block, layout) in blocks.into_iter().zip(layouts) {
                    assert_eq!(*block.add(layout.size() - 1), seed as u8);
                    heap.dealloc(block, layout);
                }
            }
        }
    };
    std::thread::scope(|scope| (1..4).for_each(|seed| _ = scope.spawn(move || work(seed))));
    assert_eq!((heap.check(), heap.used_bytes()), (Ok(()), 0));
    drop(heap);
    assert_eq!(lent(&ledger), 0);
}

#[test]
#[cfg_attr(miri, ignore = "it starts a process")]
fn a_source_that_uses_its_heap_ends_the_program() {
    struct Reentrant;

    // SAFETY: the test has one thread.
    unsafe impl Lock for Reentrant {
        const INIT: Self = Reentrant;

        fn with<T>(&self, work: impl FnOnce() -> T) -> T {
            work()
        }
    }

    struct Greedy;
    static HEAP: GrowingHeap<Greedy, Reentrant> = GrowingHeap::new(Greedy);

    // SAFETY: it gives nothing.
    unsafe impl Source for Greedy {
        fn acquire(&mut self, len: usize) -> Option<NonNull<u8>> {
            HEAP.c_malloc(len).ok()
        }
    }

    if case().is_some() {
        _ = HEAP.c_malloc(1);
        return;
    }
    let outcome = spawn("greedy");
    let said = [outcome.stdout, outcome.stderr].map(|it| String::from_utf8_lossy(&it).into_owned()).concat();
    assert!(outcome.status.code() != Some(0) && said.contains("source has used the heap"), "{said}");
}

#[test]
fn an_arena_grows_is_reset_and_goes_back_with_its_last_handle() {
    let parent = MmapHeap::new(4 << 20).unwrap();
    let mut arena: Arena = Arena::new_in(&parent).unwrap();
    let fill = |arena: &Arena| (0..2000).for_each(|_| _ = arena.c_malloc(500).unwrap());
    fill(&arena);
    let (other, taken) = (arena.clone(), parent.used_bytes());
    assert!((1_000_000..1_400_000).contains(&taken) && parent.stats().used_blocks < 30);
    assert_eq!((arena.reset().unwrap_err().other_handles, arena.stats().used_blocks), (1, 2000));
    std::thread::scope(|scope| _ = scope.spawn(move || drop(other)));
    assert_eq!((arena.reset(), arena.check(), arena.used_bytes()), (Ok(()), Ok(()), 0));
    fill(&arena);
    assert_eq!(parent.used_bytes(), taken);
    assert!(arena.c_malloc(4 << 20).is_err() && arena.trim() == 0 && arena.reset().is_ok());
    assert!(arena.trim() > 1_000_000 && parent.stats().used_blocks == 2);
    fill(&arena);
    drop(arena);
    assert_eq!((parent.check(), parent.used_bytes()), (Ok(()), 0));
}
