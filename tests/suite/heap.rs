//! What the core promises of placement, and its calls beside the `Layout` ones.

use crate::common::{Bare, HARDENED, Memory, OVERHEAD, Rng, layout};
use snugalloc::{Fit, Heap, MmapHeap, StaticHeap};
use std::error::Error;
use std::ptr::{NonNull, null_mut};

/// Allocates blocks of these sizes side by side, and frees those marked.
fn lay_out<const N: usize>(heap: &mut Heap, plan: [(usize, bool); N]) -> [NonNull<u8>; N] {
    let blocks = plan.map(|(size, _)| heap.allocate(layout(size, 8)).unwrap());
    for (block, (size, _)) in blocks.into_iter().zip(plan).filter(|(_, (_, is_freed))| *is_freed) {
        // SAFETY: the block is live.
        unsafe { heap.deallocate(block, layout(size, 8)) };
    }
    blocks
}

#[test]
fn each_fit_chooses_its_own_hole() {
    let mut bare = Bare::new(&[4096]);
    let heap = bare.get();
    let plan = [(200, true), (8, false), (100, true), (8, false), (3000, true), (8, false)];
    let [first, _, best, _, worst, _] = lay_out(heap, plan);
    let found = |heap: &Heap, fit| heap.find(layout(90, 8), fit).unwrap().address;
    assert_eq!(
        [Fit::Best, Fit::First, Fit::Worst].map(|fit| found(heap, fit)),
        [best, first, worst].map(|it| it.addr().get())
    );

    assert_eq!(heap.allocate_with(layout(1000, 8), Fit::Next), Ok(worst));
    assert!(heap.allocate_with(layout(90, 8), Fit::Next).unwrap() > worst);
    while heap.find(layout(90, 8), Fit::Next).unwrap().address > worst.addr().get() {
        heap.allocate_with(layout(90, 8), Fit::Next).unwrap();
    }
    assert_eq!(heap.allocate_with(layout(90, 8), Fit::Next), Ok(first));
}

#[test]
fn reallocation_stays_then_slides_back_then_moves() {
    let mut bare = Bare::new(&[4096]);
    let heap = bare.get();
    let [before, block, _, fence] = lay_out(heap, [(200, true), (200, false), (200, true), (8, false)]);
    // SAFETY: each call gets the block that the last one gave, with its size.
    unsafe {
        block.write_bytes(7, 50);
        let free = heap.stats().free_bytes;
        assert_eq!(heap.reallocate(block, layout(200, 8), 56), Ok(block));
        assert_eq!(heap.stats().free_bytes, free + 144);
        assert_eq!(heap.reallocate(block, layout(56, 8), 400), Ok(block));
        assert_eq!(heap.reallocate(block, layout(400, 8), 600), Ok(before));
        assert!(heap.reallocate(before, layout(600, 8), 4000).is_err());
        let moved = heap.reallocate(before, layout(600, 8), 700).unwrap();
        assert!(moved > fence && moved.cast::<[u8; 50]>().read() == [7; 50]);
    }
    heap.check().unwrap();
}

#[test]
fn the_padding_of_a_large_alignment_is_used() {
    let mut bare = Bare::new(&[16384]);
    let heap = bare.get();
    let aligned = [(); 2].map(|()| heap.allocate(layout(8, 4096)).unwrap());
    assert!(heap.allocate(layout(4000, 8)).unwrap() < aligned[1]);
}

#[test]
fn c_calls() {
    let mut bare = Bare::new(&[4096]);
    let heap = bare.get();
    let empty = heap.stats();
    // SAFETY: each block is live when it is used, and is used within its usable size.
    unsafe {
        for size in 0..100 {
            let (block, other) =
                (heap.c_malloc(size).unwrap(), heap.c_realloc(null_mut(), size).unwrap().unwrap());
            assert!(block != other && block.addr().get() % 16 == 0 && other.addr().get() % 16 == 0);
            assert!((size..size + 8).contains(&heap.usable_size(block)));
            block.write_bytes(3, heap.usable_size(block));
            assert!(
                heap.c_realloc(block.as_ptr(), usize::MAX).is_err() && heap.c_malloc(usize::MAX).is_err()
            );
            let grown = heap.c_realloc(block.as_ptr(), 1000).unwrap().unwrap();
            assert!(grown.addr().get().is_multiple_of(16) && (0..size).all(|at| grown.add(at).read() == 3));
            assert_eq!(heap.c_realloc(grown.as_ptr(), 0), Ok(None));
            heap.c_free(other.as_ptr());
            heap.c_free(null_mut());
        }
    }
    assert_eq!((heap.check(), heap.stats().free_bytes), (Ok(()), empty.free_bytes));
}

#[test]
fn statistics_of_a_known_heap() {
    let mut bare = Bare::new(&[1024]);
    let heap = bare.get();
    let size = 104 - OVERHEAD;
    lay_out(heap, [(size, false), (size, true), (size, false)]);
    let blocks: Vec<_> = heap.blocks().map(|it| (it.offset, it.header_size, it.size, it.is_free)).collect();
    assert_eq!(blocks, [(68, 4, 100, false), (172, 4, 100, true), (276, 4, 100, false), (380, 4, 636, true)]);
    let expected = format!(
        "total     1024 bytes\nused      200 bytes in 2 blocks, peak 300\n\
         free      736 bytes in 2 blocks, largest {}\noverhead  88 bytes, fragmentation {}%",
        640 - OVERHEAD,
        13 + usize::from(HARDENED)
    );
    assert_eq!(heap.stats().to_string(), expected);
    assert!((heap.stats().fragmentation() - 0.135).abs() < 0.01);
}

#[test]
fn sliding_every_block_leaves_one_hole_a_region() {
    let mut bare = Bare::new(&[5000, 9000]);
    let (heap, mut rng) = (bare.get(), Rng(1));
    let mut blocks = Vec::new();
    while let (Ok(block), size) = {
        let size = rng.size(90);
        (heap.allocate(layout(size, 8)), size)
    } {
        blocks.push((block, size));
    }
    rng.shuffle(&mut blocks);
    // SAFETY: each block is live, and used within its size.
    unsafe {
        blocks.drain(blocks.len() / 2..).for_each(|(block, size)| heap.deallocate(block, layout(size, 8)));
        assert!(heap.allocate(layout(3000, 8)).is_err());
        blocks.sort();
        for (block, size) in blocks {
            block.write_bytes(size as u8, size);
            let moved = heap.slide(block, layout(size, 8));
            assert!((0..size).all(|at| moved.add(at).read() == size as u8));
        }
    }
    assert_eq!((heap.check(), heap.stats().free_blocks), (Ok(()), 2));
    assert!(heap.allocate(layout(3000, 8)).is_ok());
}

/// `snug size` rests on this. The digest is whatever x86-64 gives; a change of placement changes it.
#[test]
fn placement_is_the_same_on_every_processor_and_in_every_build() {
    let (mut bare, mut rng, mut digest) = (Bare::new(&[30_000]), Rng(6), 0_u32);
    let (start, heap, mut live) = (bare.regions[0].start.addr(), bare.get(), [None; 120]);
    for _ in 0..20_000 {
        let (slot, new) = (&mut live[rng.below(120)], layout(rng.size(2000), 1 << rng.below(7)));
        // SAFETY: each block is live, with the layout beside it.
        *slot = unsafe {
            match *slot {
                None => heap.allocate(new).ok().map(|block| (block, new)),
                Some((block, old)) if new.align() < 16 => {
                    heap.deallocate(block, old);
                    None
                }
                Some((block, old)) => heap
                    .reallocate(block, old, new.size())
                    .map_or(*slot, |moved| Some((moved, layout(new.size(), old.align())))),
            }
        };
        digest = digest
            .wrapping_mul(31)
            .wrapping_add(slot.map_or(0, |(block, _)| block.addr().get() - start) as u32);
    }
    assert_eq!(digest, if HARDENED { 1_186_031_656 } else { 2_113_002_960 });
}

#[cfg(feature = "failures")]
#[test]
fn a_heap_counts_each_request_that_fails_and_no_other() {
    macro_rules! check {
        ($heap:expr) => {{
            let heap = $heap;
            let block = heap.allocate(layout(100, 8)).unwrap();
            assert_eq!(heap.failures(), snugalloc::Failures::default());
            assert!(
                heap.allocate(layout(9000, 64)).is_err()
                    && heap.allocate_with(layout(8500, 8), Fit::Worst).is_err()
            );
            // SAFETY: the block is live.
            assert!(unsafe { heap.reallocate(block, layout(100, 8), 20_000) }.is_err());
            assert!(heap.c_malloc(10).is_ok());
            assert_eq!(heap.failures().to_string(), "failed    3 requests, largest 20000");
            assert!(heap.c_malloc(usize::MAX).is_err());
            assert_eq!((heap.failures().count, heap.failures().largest), (4, usize::MAX));
        }};
    }
    let mut bare = Bare::new(&[8192]);
    check!(bare.get());
    check!(StaticHeap::<8192>::new());
    check!(MmapHeap::new(8192).unwrap());
}

/// Losing one of these traits would break programs, so it must break this build first.
const _: () = {
    const fn is_sent<T: Send + Unpin>() {}
    const fn is_shared<T: Send + Sync + std::panic::RefUnwindSafe + std::fmt::Debug>() {}
    const fn is_error<T: Error + Send + Sync + 'static>() {}
    is_sent::<Heap>();
    is_shared::<(StaticHeap, snugalloc::LockedHeap, MmapHeap, snugalloc::SnugAlloc)>();
    is_shared::<(snugalloc::inspect::Snapshot, snugalloc::inspect::Recorder<StaticHeap>)>();
    is_error::<snugalloc::AllocError>();
    is_error::<snugalloc::Corruption>();
    is_error::<snugalloc::MapError>();
    is_error::<snugalloc::RegionError>();
};

#[test]
fn the_default_static_heap_is_tight() {
    static HEAP: StaticHeap = StaticHeap::new();
    assert!(size_of_val(&HEAP) <= 8192 + 512);
    assert!(HEAP.allocate(layout(7900, 8)).is_ok());
    assert_eq!(HEAP.stats().total_bytes, 8192);
    assert_eq!(StaticHeap::<88>::new().allocate(layout(1, 1)).is_ok(), !HARDENED);
    assert!(
        StaticHeap::<87>::new().allocate(layout(1, 1)).is_err() && StaticHeap::<0>::new().check().is_ok()
    );
}

#[test]
fn a_static_heap_that_was_moved_starts_anew() {
    let heap = StaticHeap::<1024>::new();
    heap.c_malloc(800).unwrap();
    let moved = Box::new(heap);
    let inside = (&raw const *moved).addr()..(&raw const *moved).addr() + size_of_val(&*moved);
    assert!(inside.contains(&moved.c_malloc(800).unwrap().addr().get()));
    moved.check().unwrap();
}

#[test]
fn an_mmap_heap_moves_and_says_why_it_fails() {
    let heap = MmapHeap::new(100_000).unwrap();
    let (start, block) = (heap.start().unwrap(), heap.c_malloc(10).unwrap());
    let moved = Box::new(heap);
    assert_eq!((moved.start().unwrap(), moved.size(), moved.stats().total_bytes), (start, 100_000, 100_000));
    // SAFETY: the block is live.
    unsafe { moved.c_free(block.as_ptr()) };
    moved.check().unwrap();

    for (size, cause) in [(0, "zero"), (20, "too small"), (usize::MAX, "too large")] {
        assert!(MmapHeap::new(size).unwrap_err().to_string().contains(cause));
        assert!(MmapHeap::lazy(size).c_malloc(1).is_err());
    }
    if usize::BITS == 64 {
        assert!(MmapHeap::new(isize::MAX as usize / 2).unwrap_err().source().is_some());
    }
}

#[test]
fn a_walk_of_a_locked_heap_may_allocate_from_it() {
    let heap = MmapHeap::new(1 << 20).unwrap();
    (0..3000).for_each(|_| _ = heap.c_malloc(40).unwrap());
    let mut quiet = heap.blocks();
    assert!(quiet.by_ref().count() >= 3000 && quiet.is_consistent());

    let (mut busy, mut end) = (heap.blocks(), 0);
    for block in busy.by_ref() {
        assert!(block.offset >= end);
        end = block.offset + block.header_size + block.size;
        _ = heap.c_malloc(200);
    }
    assert!(!busy.is_consistent() && end > 1_000_000);
}

#[test]
fn a_walk_of_two_banks_tells_whether_it_saw_one_instant() {
    let (heap, banks) =
        (snugalloc::LockedHeap::<snugalloc::lock::Spin>::new(), [1000, 1000].map(Memory::new));
    // SAFETY: the memory outlives every use of the heap.
    banks.iter().for_each(|bank| unsafe { heap.add_region(bank.start, bank.len) }.unwrap());
    for allocates in [false, true] {
        let mut walk = heap.blocks();
        assert!(walk.next().is_some() && (!allocates || heap.c_malloc(8).is_ok()));
        assert!(walk.by_ref().count() > 0);
        assert_eq!(walk.is_consistent(), !allocates);
    }
}

#[test]
#[cfg(feature = "lock-api-04")]
fn a_mutex_of_the_older_lock_api_locks_a_heap() {
    let heap = StaticHeap::<4096, snugalloc::lock::LockApi04<spin::Mutex<()>>>::new();
    // SAFETY: each block is freed at once.
    let work =
        || (0..20_000).for_each(|size| unsafe { heap.c_free(heap.c_malloc(size % 500).unwrap().as_ptr()) });
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(work)));
    assert_eq!((heap.check(), heap.used_bytes()), (Ok(()), 0));
}
