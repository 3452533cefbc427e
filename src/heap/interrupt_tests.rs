//! A locked heap with an interrupt after every hold of its lock. Holds are measured in the fields that they read.

use super::block::{OVERHEAD, READS};
use super::guard::CHECKS_REUSE;
use super::test_rng::seeded;
use crate::lock::Lock;
use crate::{Fault, Fit, LockedHeap};
use core::alloc::Layout;
use core::cell::Cell;
use core::ptr::NonNull;
use std::boxed::Box;
use std::vec::Vec;

type Heap = LockedHeap<Masking>;
type Handler = Box<dyn FnMut()>;

std::thread_local! {
    static HANDLER: Cell<Option<Handler>> = const { Cell::new(None) };
    static HOLDS: Cell<usize> = const { Cell::new(0) };
    static LONGEST: Cell<usize> = const { Cell::new(0) };
}

struct Masking(core::marker::PhantomData<Cell<()>>);

// SAFETY: the type is not `Sync`, and the handler runs only between two closures.
unsafe impl Lock for Masking {
    const INIT: Self = Masking(core::marker::PhantomData);

    fn with<T>(&self, work: impl FnOnce() -> T) -> T {
        let (before, result) = (READS.get(), work());
        LONGEST.set(LONGEST.get().max(READS.get() - before));
        HOLDS.set(HOLDS.get() + 1);
        if let Some(mut handler) = HANDLER.take() {
            handler();
            HANDLER.set(Some(handler));
        }
        result
    }
}

/// Runs `work` on a heap of `len` bytes, which must be whole afterwards.
fn with_heap(len: usize, work: impl FnOnce(&Heap)) {
    let (heap, mut memory) = (Heap::new(), std::vec![0_u8; len + 4096]);
    // SAFETY: the memory outlives every use of the heap.
    unsafe { heap.add_region(memory.as_mut_ptr().map_addr(|it| it.next_multiple_of(4096)), len) }.unwrap();
    work(&heap);
    heap.check().unwrap();
}

/// Runs `work`, and `handler` after each hold that it makes.
fn interrupted<T>(handler: impl FnMut(), work: impl FnOnce() -> T) -> T {
    // SAFETY: the handler is dropped before this returns, and a panic in a hold aborts.
    HANDLER.set(Some(unsafe { core::mem::transmute::<Box<dyn FnMut() + '_>, Handler>(Box::new(handler)) }));
    let result = work();
    HANDLER.take();
    result
}

fn block_of(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size - OVERHEAD, align).unwrap()
}

/// A live block whose bytes are all one value.
struct Live<'heap>(&'heap Heap, NonNull<u8>, Layout, u8);

impl<'heap> Live<'heap> {
    fn new(heap: &'heap Heap, layout: Layout, fit: Fit) -> Option<Self> {
        let block = heap.allocate_with(layout, fit).ok()?;
        Some(Live(heap, block, layout, (block.addr().get() / 8) as u8)).inspect(Live::fill)
    }

    fn fill(&self) {
        assert!(self.1.addr().get().is_multiple_of(self.2.align()));
        // SAFETY: the block is live.
        unsafe { self.1.write_bytes(self.3, self.2.size()) };
    }

    fn expect(&self, len: usize) {
        // SAFETY: the block is live, and that much of it has been written.
        let bytes = unsafe { core::slice::from_raw_parts(self.1.as_ptr(), len.min(self.2.size())) };
        assert!(bytes.iter().all(|&byte| byte == self.3));
    }

    fn resize(&mut self, size: usize) {
        // SAFETY: the block is live, with this layout.
        if let Ok(block) = unsafe { self.0.reallocate(self.1, self.2, size) } {
            self.1 = block;
            self.expect(size);
            self.2 = Layout::from_size_align(size, self.2.align()).unwrap();
            self.fill();
        }
    }
}

impl Drop for Live<'_> {
    fn drop(&mut self) {
        self.expect(usize::MAX);
        // SAFETY: the block is live, with this layout.
        unsafe { self.0.deallocate(self.1, self.2) };
    }
}

/// A caller that makes one random call each time, on `slots` blocks of its own.
fn caller(heap: &Heap, seed: u32, slots: usize) -> impl FnMut() {
    let (mut below, mut live) = (seeded(seed), (0..slots).map(|_| None::<Live>).collect::<Vec<_>>());
    move || {
        let (slot, size) = (&mut live[below(slots)], 1 + [below(40), 150 + below(24), below(500)][below(3)]);
        let fit = [Fit::First, Fit::Next, Fit::Worst].get(below(60)).copied().unwrap_or(Fit::Best);
        match (slot.as_mut(), below(8)) {
            (None, _) => *slot = Live::new(heap, Layout::from_size_align(size, 1 << below(10)).unwrap(), fit),
            // SAFETY: the block is live, with this layout.
            (Some(live), 0) => live.1 = unsafe { heap.slide(live.1, live.2) },
            (Some(live), 1..4) => live.resize(size),
            (Some(_), _) => *slot = None,
        }
    }
}

const ROUNDS: usize = if cfg!(miri) { 1 } else { 6 };

#[test]
fn every_call_gets_through_whatever_comes_between_its_holds() {
    for seed in 0..ROUNDS as u32 {
        with_heap(12_000, |heap| {
            let mut main = caller(heap, 2 * seed + 1, 90);
            interrupted(caller(heap, 2 * seed + 2, 20), || {
                for step in 0..if cfg!(miri) { 60 } else { 1500 } {
                    main();
                    if step % 100 == 59 {
                        let stats = heap.stats();
                        assert_eq!((heap.check(), stats.damage()), (Ok(()), None));
                        assert_eq!(stats.used_bytes + stats.free_bytes + stats.overhead_bytes, 12_000);
                        assert_eq!(stats.overhead_bytes, 152 + 4 * (stats.used_blocks + stats.free_blocks));
                    }
                }
            });
            drop(main);
            assert_eq!((heap.used_bytes(), heap.free_bytes()), (0, 12_000 - 156));
        });
    }
}

/// Fills the heap, and frees those of its blocks of `size` bytes that are `wanted`, lowest first. Gives the blocks that are left.
fn make_holes(heap: &Heap, size: usize, mut wanted: impl FnMut(usize) -> bool) -> Vec<Live<'_>> {
    let pair = |_| {
        Some([size, 24].map(|size| Live::new(heap, block_of(size, 8), Fit::Best)))
            .filter(|it| it[1].is_some())
    };
    let mut live: Vec<_> = (0..).map_while(pair).flatten().flatten().collect();
    live.extend(core::iter::from_fn(|| Live::new(heap, block_of(16, 8), Fit::Best)));
    live.retain(|live| live.2.size() != size - OVERHEAD || !wanted(live.1.addr().get()));
    live
}

#[test]
#[cfg_attr(miri, ignore = "it is slow")]
fn no_hold_grows_with_the_heap() {
    for size in [32, 1304] {
        let longest = [64 << 10, 1 << 20].map(|len| {
            LONGEST.set(0);
            with_heap(len, |heap| {
                let live = make_holes(heap, size, |address| (address + size) % 4096 > size);
                assert!(
                    heap.allocate(block_of(24, 4096)).is_err()
                        && heap.find(block_of(24, 4096), Fit::Best).is_none()
                );
                assert!(heap.stats().free_blocks > len / size / 4 && heap.blocks().count() > len / size);
                [Fit::First, Fit::Next, Fit::Worst]
                    .into_iter()
                    .for_each(|fit| drop(Live::new(heap, block_of(24, 64), fit)));
                // A larger region brings a new index.
                let more = std::vec![0_u8; 4 << 20].leak();
                // SAFETY: the memory is never freed.
                unsafe { heap.add_region(more.as_mut_ptr(), more.len()) }.unwrap();
                drop(live);
            });
            LONGEST.get()
        });
        // A hardened build does all of a call's work on the trees at once, and checks all holes before a new index.
        assert!(CHECKS_REUSE || longest[1] < 200, "{longest:?}");
    }
}

#[test]
#[cfg_attr(miri, ignore = "it is slow")]
fn an_aligned_request_finds_the_one_hole_while_interrupts_take_those_that_it_comes_to() {
    for size in [32, 608] {
        with_heap(200 * size, |heap| {
            let mut one = None;
            let suits = |address: usize| address.wrapping_neg() % 64 <= 8;
            let mut live =
                make_holes(heap, size, |address| !suits(address) || *one.get_or_insert(address) == address);
            let (mut below, mut most_holds) = (seeded(7), 0);
            let handler = || {
                let before = HOLDS.get();
                let taken = [(); 5].map(|()| Live::new(heap, block_of(size, 8), Fit::Best).unwrap());
                most_holds = most_holds.max(HOLDS.get() - before);
                taken.into_iter().rev().for_each(drop);
                // A block that is made anew may take its neighbours out, and put them first.
                let number = live.len() / 2 + below(live.len() / 2);
                let size = live[number].2.size().max(20) - 8 * below(2);
                live[number].resize(size);
            };
            let before = HOLDS.get();
            let found = interrupted(handler, || heap.allocate(block_of(size - 8, 64))).unwrap();
            assert!(suits(found.addr().get()) && HOLDS.get() - before > 100);
            // The handler never waited for the search.
            assert!(most_holds < 25, "{most_holds}");
        });
    }
}

#[test]
fn a_search_that_interrupts_another_finishes_that_first() {
    with_heap(4096, |heap| {
        let _live = make_holes(heap, 32, |address| address % 512 > 8 || address % 4096 < 2048);
        let (mut holds, mut inner) = (0, None);
        let handler = || {
            holds += 1;
            inner = inner.take().or_else(|| (holds == 4).then(|| heap.allocate(block_of(24, 256))));
        };
        let outer = interrupted(handler, || heap.allocate(block_of(24, 256))).unwrap();
        assert!(holds < 8 && inner.unwrap().unwrap() != outer);
    });
}

#[test]
fn a_block_that_slides_far_leaves_the_rest_of_the_hole_to_interrupts() {
    with_heap(4096, |heap| {
        let [hole, sliding] = [3000, 104].map(|size| Live::new(heap, block_of(size, 8), Fit::Best).unwrap());
        let _rest =
            Live::new(heap, Layout::from_size_align(heap.largest_free_block(), 8).unwrap(), Fit::Best);
        let (start, mut sliding) = (hole.1, sliding);
        drop(hole);
        interrupted(|| assert!(heap.largest_free_block() > 2700), || sliding.resize(200));
        assert_eq!(sliding.1, start);
    });
}

#[test]
#[cfg_attr(miri, ignore = "it is slow")]
fn a_check_that_is_interrupted_finds_the_damage_of_any_hole() {
    for (size, offset, fault) in [
        (40, 4, Fault::List),
        (40, 8, Fault::List),
        (40, 36, Fault::Footer),
        (608, 4, Fault::Tree),
        (608, 8, Fault::Tree),
        (608, 12, Fault::Tree),
    ] {
        with_heap(64 << 10, |heap| {
            let mut count = 0;
            let _live = make_holes(heap, size, |_| (count += 1, count <= 20).1);
            let holes: Vec<_> =
                heap.blocks().filter(|block| block.is_free && block.size == size - 4).collect();
            // It counts as a change, and touches no hole.
            let mut stir = || _ = heap.c_malloc(1 << 20);
            for hole in &holes[..18] {
                let field = core::ptr::with_exposed_provenance_mut::<u32>(hole.address - 4 + offset);
                // SAFETY: the field is in the heap, and is put back before any call reads it.
                let (value, found) =
                    unsafe { (field.replace(*field ^ 0x40 | 4), interrupted(&mut stir, || heap.check())) };
                // SAFETY: the same.
                unsafe { field.write(value) };
                let found = found.unwrap_err().fault;
                assert!(
                    found == fault || (CHECKS_REUSE && found == Fault::List),
                    "{found:?} at {offset} of {size}"
                );
            }
        });
    }
}

#[test]
fn a_walk_gives_every_block_that_interrupts_leave_alone_even_if_they_walk_too() {
    with_heap(if cfg!(miri) { 4096 } else { 40_000 }, |heap| {
        let mut kept = make_holes(heap, 64, |_| true);
        kept.truncate(kept.len() * 3 / 4);
        for (walks, period) in [(0, 16), (1, 16), (5, 16), (5, 1)] {
            let (mut other, mut count) = (caller(heap, 9, 20), 0);
            let handler = || {
                count += 1;
                assert!(count < 100_000, "the walk makes no progress");
                other();
                // More walks than there are bookmarks take that of the one under way.
                if count % period == 0 {
                    let mut all: Vec<_> = (0..walks).map(|_| heap.blocks()).collect();
                    for (number, blocks) in all.iter_mut().enumerate() {
                        blocks.inspect(|_| _ = heap.c_malloc(usize::MAX / 4)).nth(200 + number);
                    }
                }
            };
            let seen: Vec<_> = interrupted(handler, || heap.blocks().collect());
            assert!(seen.is_sorted_by(|one, next| one.end() <= next.offset));
            assert!(
                kept.iter()
                    .all(|live| seen.binary_search_by_key(&live.1.addr().get(), |it| it.address).is_ok())
            );
        }
    });
}

#[test]
fn an_interrupt_may_free_or_grow_the_neighbour_of_the_hole_that_a_search_tries_next() {
    for (moment, grows) in (1..8).flat_map(|moment| [(moment, false), (moment, true)]) {
        with_heap(4096, |heap| {
            let mut live: Vec<_> =
                core::iter::from_fn(|| Live::new(heap, block_of(32, 8), Fit::Best)).collect();
            let suits =
                (8..live.len()).find(|&number| live[number].1.addr().get().is_multiple_of(512)).unwrap();
            (0..5).for_each(|later| drop(live.remove(suits + later)));
            let (mut holds, mut theirs) = (0, None);
            let handler = || {
                holds += 1;
                if holds == moment && grows {
                    live[suits - 1].resize(64 - OVERHEAD);
                } else if holds == moment {
                    drop(live.remove(suits - 1));
                    theirs = Live::new(heap, block_of(64, 8), Fit::Best);
                }
            };
            let _mine = interrupted(handler, || Live::new(heap, block_of(32, 512), Fit::Best));
            heap.check().unwrap();
        });
    }
}

#[test]
#[cfg_attr(not(feature = "hardened"), ignore = "needs the feature `hardened`")]
fn a_check_examines_the_block_after_a_hole_that_an_interrupt_takes() {
    for moment in 1..12 {
        with_heap(4096, |heap| {
            let [_first, hole, overrun, _last] =
                [(); 4].map(|()| Live::new(heap, block_of(64, 8), Fit::Best).unwrap());
            drop(hole);
            // SAFETY: the byte is the block's canary, and is put back before the block is freed.
            let flip = || unsafe { *overrun.1.add(overrun.2.size()).as_ptr() ^= 1 };
            let (mut holds, mut taken) = (0, Vec::new());
            let handler = || {
                holds += 1;
                taken.extend((holds == moment).then(|| Live::new(heap, block_of(64, 8), Fit::Best)));
            };
            flip();
            let found = interrupted(handler, || heap.check());
            flip();
            assert_eq!(found.map_err(|damage| damage.fault), Err(Fault::Overrun));
        });
    }
}

#[test]
#[cfg_attr(miri, ignore = "it is slow")]
fn a_count_ends_though_it_loses_its_bookmark_at_every_step() {
    with_heap(40_000, |heap| {
        let (_kept, mut holds) = (make_holes(heap, 64, |_| true), 0);
        let handler = || {
            holds += 1;
            assert!(holds < 1000, "the count makes no progress");
            for mut blocks in [(); 4].map(|()| heap.blocks()) {
                blocks.by_ref().inspect(|_| _ = heap.c_malloc(usize::MAX / 4)).nth(200);
            }
        };
        assert_eq!(interrupted(handler, || heap.stats()).used_bytes, heap.used_bytes());
    });
}
