//! What a server needs of a `SnugAlloc`: metrics, a limit that changes, each thread's bytes, and compaction.

use crate::common::process::is_emulated;
use crate::common::{HARDENED, Rng, layout};
use snugalloc::{Setting, SnugAlloc};
use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Barrier, mpsc};
use std::thread;

const MIB: usize = 1 << 20;

/// A block whose bytes are all its size's lowest. It is freed on drop.
struct Held<'heap>(&'heap SnugAlloc, NonNull<u8>, Layout);

// SAFETY: the block is the value's own.
unsafe impl Send for Held<'_> {}

impl<'heap> Held<'heap> {
    fn new(heap: &'heap SnugAlloc, layout: Layout) -> Option<Self> {
        // SAFETY: no size is zero, and the block has that many bytes.
        unsafe {
            let block = NonNull::new(heap.alloc(layout))?;
            block.write_bytes(layout.size() as u8, layout.size());
            Some(Held(heap, block, layout))
        }
    }

    fn resize(&mut self, size: usize) -> bool {
        // SAFETY: the block is live and has this layout. The new one has that many bytes.
        unsafe {
            let Some(block) = NonNull::new(self.0.realloc(self.1.as_ptr(), self.2, size)) else {
                return false;
            };
            block.write_bytes(size as u8, size);
            (self.1, self.2) = (block, layout(size, self.2.align()));
        }
        true
    }

    fn compact(&mut self) -> bool {
        // SAFETY: the block is live and has this layout.
        let block = unsafe { self.0.compact(self.1, self.2) };
        assert!(block.addr().get().is_multiple_of(self.2.align()));
        std::mem::replace(&mut self.1, block) != block
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        let size = self.2.size();
        // SAFETY: the block is live, has this layout, and has been written.
        unsafe {
            assert!([0, size / 2, size - 1].iter().all(|&at| self.1.add(at).read() == size as u8));
            self.0.dealloc(self.1.as_ptr(), self.2);
        }
    }
}

/// Ends other threads' loops, also when a test fails.
struct SetOnDrop<'flag>(&'flag AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn fill<'heap>(heap: &'heap SnugAlloc, bytes: usize, mut next: impl FnMut() -> Layout) -> Vec<Held<'heap>> {
    let (mut blocks, mut sum) = (Vec::new(), 0);
    while sum < bytes {
        blocks.push(Held::new(heap, next()).unwrap());
        sum += blocks[blocks.len() - 1].2.size();
    }
    blocks
}

#[test]
fn metrics_agree_with_the_statistics() {
    let (heap, mut rng) = (SnugAlloc::new(), Rng(1));
    let mut blocks = Vec::new();
    for round in 0..8 {
        blocks.extend(fill(&heap, MIB, || layout(rng.size(if round % 2 == 0 { 1000 } else { 300_000 }), 8)));
        blocks.extend(Held::new(&heap, layout(5 * MIB + round, 8)));
        blocks.retain(|_| rng.below(3) > 0);
        (round % 3 == 2).then(|| heap.trim());
        let (metrics, stats, usage) = (heap.metrics(), heap.stats(), heap.usage());
        assert!(
            stats.used_bytes.abs_diff(metrics.used_bytes) <= metrics.cached_bytes / 8,
            "{metrics:?} {stats}"
        );
        assert!(round % 3 == 2 || HARDENED || metrics.cached_bytes > 1000);
        assert_eq!(
            (metrics.idle_bytes, metrics.held_bytes),
            (usage.idle_pages, usage.idle_pages + usage.used_pages)
        );
        assert_eq!(
            (metrics.peak_used_bytes, metrics.limit_bytes, metrics.refusals),
            (stats.peak_used_bytes, None, 0)
        );
    }
    drop(blocks);
    heap.trim();
    let metrics = heap.metrics();
    assert_eq!([metrics.used_bytes, metrics.cached_bytes, metrics.idle_bytes, metrics.held_bytes], [0; 4]);
}

#[test]
fn metrics_count_the_caches_of_threads_that_come_and_go() {
    let (heap, is_over) = (SnugAlloc::new(), AtomicBool::new(false));
    thread::scope(|scope| {
        let _end = SetOnDrop(&is_over);
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                assert!(heap.metrics().used_bytes < 64 * MIB);
                thread::yield_now();
            }
        });
        for _ in 0..if is_emulated() { 1 } else { 5 } {
            let (asleep, awake) = (Barrier::new(51), Barrier::new(51));
            thread::scope(|scope| {
                for _ in 0..50 {
                    scope.spawn(|| {
                        (drop(fill(&heap, 100 * 64, || layout(64, 8))), asleep.wait(), awake.wait())
                    });
                }
                asleep.wait();
                let metrics = heap.metrics();
                awake.wait();
                assert!(
                    metrics.used_bytes <= metrics.cached_bytes / 2
                        && (HARDENED || metrics.cached_bytes >= 64),
                    "{metrics:?}"
                );
            });
        }
    });
}

#[test]
fn each_failed_request_counts_once() {
    let heap = SnugAlloc::with_limit(2 * MIB);
    let mut blocks: Vec<_> =
        [100, 5000, 200_000].iter().map(|&size| Held::new(&heap, layout(size, 8)).unwrap()).collect();
    assert!(
        Held::new(&heap, layout(3 * MIB, 8)).is_none()
            && Held::new(&heap, layout(isize::MAX as usize - 7, 8)).is_none()
    );
    assert!(blocks.iter_mut().all(|block| !block.resize(3 * MIB)));
    assert_eq!(heap.metrics().refusals, 5);
    let _rest =
        [1000, 8].map(|size| std::iter::from_fn(|| Held::new(&heap, layout(size, 8))).collect::<Vec<_>>());
    assert!(
        !blocks[0].resize(900)
            && !blocks[1].resize(100_000)
            && blocks.iter_mut().all(|block| block.resize(50))
    );
    assert_eq!(heap.metrics().refusals, 9);
}

#[test]
fn a_limit_below_what_is_used_refuses_more_and_lets_all_else_go_on() {
    let heap = SnugAlloc::new();
    let mut blocks: Vec<_> = [9 * MIB, 6 * MIB, MIB, 3000, 100]
        .iter()
        .map(|&size| Held::new(&heap, layout(size, 8)).unwrap())
        .collect();
    drop(fill(&heap, 4 * MIB, || layout(100_000, 8)));
    heap.set(Setting::Limit(4 * MIB)).unwrap();
    assert_eq!((heap.metrics().idle_bytes, heap.metrics().limit_bytes), (0, Some(4 * MIB)));
    assert!(Held::new(&heap, layout(MIB, 8)).is_none());
    let used = heap.metrics().used_bytes;
    assert!(blocks.iter_mut().all(|block| block.resize(block.2.size() / 3 * 2)));
    assert!(heap.metrics().used_bytes < used - 3 * MIB, "the blocks have given up their ends");
    blocks.drain(..2);
    heap.check().unwrap();
    assert!(Held::new(&heap, layout(MIB, 8)).is_some() && Held::new(&heap, layout(4 * MIB, 8)).is_none());
    heap.set(Setting::Limit(usize::MAX)).unwrap();
    assert!(Held::new(&heap, layout(40 * MIB, 8)).is_some());
}

#[test]
fn limits_change_while_threads_allocate_compact_and_count() {
    let (heap, is_over) = (SnugAlloc::new(), AtomicBool::new(false));
    let (sender, receiver) = mpsc::sync_channel(64);
    let work = |seed: u64, sender: mpsc::SyncSender<_>| {
        let (mut rng, mut blocks) = (Rng(seed), Vec::new());
        while !is_over.load(Relaxed) {
            let size = |rng: &mut Rng| if rng.below(500) == 0 { rng.size(6 * MIB) } else { rng.size(8000) };
            blocks.extend(
                (0..2000).filter_map(|_| Held::new(&heap, layout(size(&mut rng), 1 << rng.below(8)))),
            );
            blocks
                .retain_mut(|block| rng.below(4) == 0 && (rng.below(9) > 0 || block.resize(size(&mut rng))));
            blocks.iter_mut().for_each(|block| _ = block.compact());
            blocks.drain(..blocks.len().min(20)).for_each(|block| _ = sender.try_send(block));
        }
    };
    thread::scope(|scope| {
        let _end = SetOnDrop(&is_over);
        for seed in 0..3 {
            let (work, sender) = (&work, sender.clone());
            scope.spawn(move || work(seed, sender));
        }
        let mut rng = Rng(9);
        for step in 0..if is_emulated() { 30 } else { 300 } {
            let bytes = [usize::MAX, MIB + rng.below(12 * MIB)][rng.below(2)];
            heap.set([Setting::Limit(bytes), Setting::SoftLimit(bytes)][step % 2]).unwrap();
            receiver.try_iter().take(64).for_each(|mut block| _ = block.compact());
            assert!(heap.stats().damage().is_none() && heap.metrics().held_bytes < 200 * MIB);
            (step % 20 == 0).then(|| (heap.check().unwrap(), heap.trim()));
            (step == 25).then(|| heap.thread_bytes());
        }
    });
    drop(receiver);
    heap.trim();
    assert_eq!((heap.check(), heap.stats().used_bytes), (Ok(()), 0));
}

#[test]
fn a_thread_is_charged_for_its_own_calls_on_this_allocator_alone() {
    let (heap, other) = (SnugAlloc::new(), SnugAlloc::new());
    let charged = |work: &mut dyn FnMut()| {
        let before = heap.thread_bytes();
        work();
        (heap.thread_bytes().allocated - before.allocated, heap.thread_bytes().freed - before.freed)
    };
    let mut blocks = fill(&heap, 6400, || layout(64, 8));
    assert_eq!(charged(&mut || blocks.truncate(50)), (0, 3200));
    for size in [1, 64, 5000, 300_000, 5 * MIB] {
        let mut work = || {
            let mut block = Held::new(&heap, layout(size, 8)).unwrap();
            drop(Held::new(&other, layout(size, 8)));
            assert!(block.resize(size + 1) && Held::new(&heap, layout(isize::MAX as usize - 7, 8)).is_none());
            // SAFETY: the size is not zero, and the block is freed with its layout.
            unsafe { heap.dealloc(heap.alloc_zeroed(layout(7, 1)), layout(7, 1)) };
        };
        assert_eq!(charged(&mut work), (2 * size as u64 + 8, 2 * size as u64 + 8));
    }
    // The second thread gets the cache that the first has left.
    for _ in 0..2 {
        let mut elsewhere = || {
            let work = || (heap.thread_bytes(), blocks.truncate(blocks.len() - 25), heap.thread_bytes());
            let theirs = thread::scope(|scope| scope.spawn(work).join().unwrap());
            assert_eq!((theirs.0.allocated, theirs.0.freed, theirs.2.freed), (0, 0, 1600));
        };
        assert_eq!(charged(&mut elsewhere), (0, 0));
    }
}

/// What is held, over the live bytes, after four in five blocks have been freed, two passes and a trim.
fn compacted(heap: &SnugAlloc, is_trimmed_first: bool, mut next: impl FnMut(&mut Rng) -> Layout) -> f64 {
    let mut rng = Rng(5);
    let mut blocks = fill(heap, if is_emulated() { 8 * MIB } else { 64 * MIB }, || next(&mut rng));
    let pass =
        |blocks: &mut [Held]| blocks.iter_mut().map(Held::compact).filter(|&has_moved| has_moved).count();
    assert!(pass(&mut blocks) <= blocks.len() / 200, "a heap with no holes");
    rng.shuffle(&mut blocks);
    blocks.truncate(blocks.len() / 5);
    is_trimmed_first.then(|| heap.trim());
    // With no room to spare, what moves must make its own.
    heap.set(Setting::Limit(heap.held_bytes())).unwrap();
    (0..2).for_each(|_| _ = pass(&mut blocks));
    heap.trim();
    heap.check().unwrap();
    let ratio = heap.held_bytes() as f64 / blocks.iter().map(|block| block.2.size()).sum::<usize>() as f64;
    assert!(is_emulated() || pass(&mut blocks) <= blocks.len() / 5, "a third pass");
    if is_emulated() { 0.0 } else { ratio }
}

#[test]
fn two_passes_and_a_trim_leave_little_more_than_the_live_bytes() {
    let mixes: [fn(&mut Rng) -> Layout; 3] = [
        |rng| layout(100 + rng.below(900), 8),
        |rng| layout(16 + rng.below(4000), 1 << rng.below(5)),
        |rng| layout(200 + rng.size(30_000), 8),
    ];
    for (number, mix) in mixes.into_iter().enumerate() {
        for is_trimmed_first in [false, true] {
            let ratio = compacted(&SnugAlloc::new(), is_trimmed_first, mix);
            assert!(ratio <= 1.3, "{number}, {is_trimmed_first}: {ratio}");
        }
    }
}
