//! How the memory of a `SnugAlloc` passes from one size to another and from one thread to another, and how its blocks
//! lie in the processor's cache.

use crate::common::process::is_emulated;
use crate::common::{HARDENED, Rng, layout};
use snugalloc::SnugAlloc;
use std::alloc::GlobalAlloc;
use std::collections::{HashMap, HashSet};
use std::sync::{Barrier, Mutex, mpsc};
use std::{ptr, slice, thread};

const MIB: usize = 1 << 20;

/// A block that is filled with a byte made of its address.
struct Filled<'heap>(&'heap SnugAlloc, usize, usize);

impl<'heap> Filled<'heap> {
    fn new(heap: &'heap SnugAlloc, size: usize) -> Option<Self> {
        // SAFETY: the size is not zero, and the block is written within it.
        unsafe {
            let block = ptr::NonNull::new(heap.alloc(layout(size, 8)))?;
            block.write_bytes((block.addr().get() / 8) as u8, size);
            Some(Filled(heap, block.expose_provenance().get(), size))
        }
    }

    fn many(heap: &'heap SnugAlloc, size: usize, total: usize) -> Vec<Self> {
        (0..total / size).map_while(|_| Self::new(heap, size)).collect()
    }
}

impl Drop for Filled<'_> {
    fn drop(&mut self) {
        let block = ptr::with_exposed_provenance_mut::<u8>(self.1);
        // SAFETY: the block is live, and was filled.
        unsafe {
            assert!(slice::from_raw_parts(block, self.2).iter().all(|&byte| byte == (self.1 / 8) as u8));
            self.0.dealloc(block, layout(self.2, 8));
        }
    }
}

#[test]
fn what_is_freed_among_survivors_serves_any_other_size() {
    let total = if is_emulated() { 3 * MIB } else { 6 * MIB };
    for (first, then) in [(24, 200), (64, 1500), (400, 40), (1000, 9000), (5000, 72)] {
        let heap = SnugAlloc::new();
        let survivors: Vec<_> = Filled::many(&heap, first, total).into_iter().step_by(100).collect();
        let before = heap.stats().peak_used_bytes;
        let others = Filled::many(&heap, then, total / 2);
        assert!(heap.held_bytes() < before + before / 4, "{first}, then {then}: {}", heap.stats());
        assert_eq!((heap.check(), heap.stats().used_blocks), (Ok(()), survivors.len() + others.len()));
    }
}

#[test]
fn a_limit_is_reached_only_when_the_gaps_between_survivors_are_used() {
    let heap = SnugAlloc::with_limit(2 * MIB);
    let _survivors: Vec<_> = Filled::many(&heap, 48, usize::MAX).into_iter().step_by(100).collect();
    assert!(Filled::many(&heap, 1100, usize::MAX).len() * 1100 > 3 * MIB / 2);
}

/// Each round leaves slabs with survivors in another pattern, has them split, and frees some of every age.
#[test]
fn split_slabs_keep_their_survivors_and_end_with_them() {
    let (heap, mut rng, mut live) = (SnugAlloc::with_limit(4 * MIB), Rng(5), Vec::new());
    for round in 0..if HARDENED || is_emulated() { 8 } else { 60 } {
        let size = [8, 16, 24, 32, 40, 56, 72, 96, 200, 1000][round % 10];
        let (odds, row) = (1 + rng.size(60), rng.size(6));
        let new = Filled::many(&heap, size, (2500 * size).min(MIB)).into_iter().enumerate();
        let mut survives = false;
        let mut choose = |number: usize| {
            survives = if number.is_multiple_of(row) { rng.below(odds) == 0 } else { survives };
            survives
        };
        live.extend(new.filter(|(number, _)| choose(*number)).map(|(_, block)| block));
        // A request that fails has every slab split that has a gap.
        assert!(Filled::new(&heap, 4 * MIB - 100).is_none() || live.is_empty());
        let snapshot = heap.snapshot().unwrap();
        let shown: HashSet<_> =
            snapshot.blocks().filter(|block| !block.is_free).map(|block| block.address).collect();
        assert!(shown.len() == live.len() && live.iter().all(|block| shown.contains(&block.1)));
        assert_eq!((heap.check(), heap.stats()), (Ok(()), snapshot.stats()));
        assert_eq!(
            snapshot.blocks().filter(|block| !block.is_free).map(|block| block.size).sum::<usize>(),
            heap.stats().used_bytes
        );
        rng.shuffle(&mut live);
        live.truncate(live.len() * 2 / 3);
    }
    drop(live);
    heap.trim();
    assert_eq!((heap.check(), heap.held_bytes(), heap.stats().total_bytes), (Ok(()), 0, 0));
}

#[test]
fn holes_of_just_the_right_size_serve_another_thread() {
    let heap = SnugAlloc::new();
    let mut kept = Filled::many(&heap, 2000, 8 * MIB);
    let mut is_kept = false;
    kept.retain(|_| (is_kept = !is_kept, is_kept).1);
    let before = heap.held_bytes();
    let others = thread::scope(|scope| scope.spawn(|| Filled::many(&heap, 2000, 4 * MIB)).join().unwrap());
    assert!(heap.held_bytes() < before + 3 * MIB / 2 && others.len() > 2000, "{}", heap.stats());
}

#[test]
fn idle_pages_make_way_for_the_clean_edges_of_holes_at_a_limit() {
    let heap = SnugAlloc::with_limit(16 * MIB);
    let (holes, _between): (Vec<_>, Vec<_>) =
        (0..1200).map(|_| (Filled::new(&heap, 8400), Filled::new(&heap, 1100))).unzip();
    drop(holes);
    heap.trim();
    drop(Filled::many(&heap, MIB, usize::MAX));
    let fits = |_: &Filled| heap.held_bytes() <= 16 * MIB;
    assert!(
        (0..1200)
            .map_while(|_| Filled::new(&heap, 8300))
            .inspect(|block| assert!(fits(block)))
            .collect::<Vec<_>>()
            .len()
            > 500
    );
}

#[test]
fn equal_blocks_are_not_rounded_up_to_a_class() {
    for size in [1024 + 24, 4096 + 272, 8192 + 32, 16384 + 16, 65536 + 1024] {
        let heap = SnugAlloc::new();
        // Not even after other sizes of their class.
        (0..200).for_each(|step| drop(Filled::new(&heap, size - 20 + step / 2)));
        let blocks = Filled::many(&heap, size, 4 * MIB);
        assert!(heap.stats().used_bytes < blocks.len() * (size + 32) + size / 4, "{size}: {}", heap.stats());
    }
}

/// Runs `work` while 16 threads sleep, each after it has used many sizes.
fn beside_sleepers(heap: &SnugAlloc, work: impl FnOnce()) {
    let (wake, sleep) = (Mutex::new(()), mpsc::channel());
    thread::scope(|scope| {
        let (asleep, mut sleepers) = (wake.lock(), Vec::new());
        for seed in 0..16 {
            let (done, wake, mut rng) = (sleep.0.clone(), &wake, Rng(seed));
            sleepers.push(scope.spawn(move || {
                let served = (0..300).filter_map(|_| Filled::new(heap, rng.size(100_000))).count();
                done.send(served).unwrap();
                drop(wake.lock());
                assert!((1..20).all(|step| Filled::new(heap, step * step * 100).is_some()));
            }));
            assert_eq!(sleep.1.recv(), Ok(300));
        }
        work();
        drop(asleep);
        // The scope alone would not wait for them to give their caches back.
        sleepers.into_iter().for_each(|sleeper| sleeper.join().unwrap());
    });
    assert_eq!((heap.check(), heap.stats().used_blocks), (Ok(()), 0));
}

#[test]
#[cfg_attr(not(any(target_os = "linux", windows)), ignore = "needs a fence for all threads")]
fn trim_takes_the_caches_of_sleeping_threads() {
    let heap = SnugAlloc::new();
    beside_sleepers(&heap, || assert!(heap.trim() > 0 && heap.held_bytes() == 0, "{}", heap.stats()));
}

#[test]
#[cfg_attr(not(any(target_os = "linux", windows)), ignore = "needs a fence for all threads")]
fn no_request_fails_for_what_sleeping_threads_have_cached() {
    let heap = SnugAlloc::with_limit(32 * MIB);
    beside_sleepers(&heap, || assert!(Filled::new(&heap, 32 * MIB - 64).is_some()));
}

#[test]
fn the_new_blocks_of_two_threads_share_no_line() {
    // More than there are shards.
    const THREADS: usize = 40;
    for size in [8, 24, 48, 200, 1500] {
        let (heap, start) = (SnugAlloc::new(), Barrier::new(THREADS));
        let work = || {
            let count = if size < 1000 { 800 } else { 60 };
            let blocks: Vec<_> = (0..count)
                .inspect(|number| _ = (number % 20 == 0).then(|| start.wait()))
                .map(|_| Filled::new(&heap, size).unwrap())
                .collect();
            start.wait();
            blocks
        };
        let all = thread::scope(|scope| {
            [(); THREADS].map(|()| scope.spawn(work)).map(|thread| thread.join().unwrap())
        });
        let mut owners = HashMap::new();
        for (owner, block) in
            all.iter().enumerate().flat_map(|(owner, blocks)| blocks.iter().map(move |block| (owner, block)))
        {
            for line in [block.1 / 64, (block.1 + size - 1) / 64] {
                assert_eq!(*owners.entry(line).or_insert(owner), owner, "{size} at {:#x}", block.1);
            }
        }
    }
}

#[test]
fn equal_large_blocks_start_in_many_lines_and_pages() {
    // Seven of the first fill a chunk.
    let (fitted, largest) = if usize::BITS > 32 { (4 * MIB, 40 * MIB) } else { (MIB, MIB) };
    for size in [32 << 10, 64 << 10, 128 << 10, MIB, 4 * MIB, 8 * MIB, 40 * MIB]
        .into_iter()
        .filter(|&size| size <= largest)
    {
        let (heap, count) = (SnugAlloc::new(), if size <= 128 << 10 { 256 } else { 32 });
        // SAFETY: each block is used within its layout, and freed once.
        unsafe {
            let blocks: Vec<_> = (0..count).map(|_| heap.alloc_zeroed(layout(size, 8))).collect();
            let different = |unit: usize, among: usize| {
                blocks.iter().map(|block| block.addr() / unit % among).collect::<HashSet<_>>().len()
            };
            assert!(
                different(64, 64) >= if size == fitted { 7 } else { 12 } && different(4096, 8) >= 6,
                "{size}"
            );
            for (number, block) in blocks.into_iter().enumerate() {
                let (places, new) =
                    ([0, size / 2, size - 1], if number % 8 == 0 { 2 * size + 1 } else { size });
                assert!(places.iter().all(|&at| block.add(at).replace(7) == 0));
                let block = heap.realloc(block, layout(size, 8), new);
                assert!(places.iter().all(|&at| block.add(at).read() == 7));
                heap.dealloc(block, layout(new, 8));
            }
        }
        heap.check().unwrap();
    }
}
