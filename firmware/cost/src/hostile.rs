//! The calls that hold the lock longest: those that rebalance the deepest trees, and those that look at every block.

use crate::heaps::BYTES;
use crate::worst::SMALL;
use alloc::alloc::{alloc, alloc_zeroed, dealloc, realloc};
use core::alloc::Layout;
use core::hint::black_box;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use workloads::Rng;

/// A live block and its layout, or null.
struct Slot(*mut u8, Layout);

impl Slot {
    const EMPTY: Slot = Slot(null_mut(), Layout::new::<u8>());

    /// Gives it a block that takes `bytes` with snugalloc's header, if there is room.
    fn take(bytes: usize, align: usize) -> Slot {
        let layout = Layout::from_size_align(bytes - 4, align).expect("the size is small");
        // SAFETY: the size is not zero.
        Slot(black_box(unsafe { alloc(layout) }), layout)
    }

    fn resize(&mut self, bytes: usize) {
        let layout = Layout::from_size_align(bytes - 4, self.1.align()).expect("the size is small");
        let moved = if self.0.is_null() {
            self.0
        } else {
            // SAFETY: the slot has a live block and its layout, and the new size is a layout's.
            black_box(unsafe { realloc(self.0, self.1, layout.size()) })
        };
        if !moved.is_null() {
            (self.0, self.1) = (moved, layout);
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if !self.0.is_null() {
            // SAFETY: a block that is not null is live, and has its layout beside it.
            unsafe { dealloc(self.0, self.1) };
        }
    }
}

/// Fills the heap with as many holes as one tree can have, each of the least sizes that are kept in it, and a small
/// block after each. It then frees and resizes those blocks, and asks for aligned ones, so that one call takes two
/// holes out and puts two in. The order in which the holes are made shapes the tree, and is random or else by size.
/// `look` runs on the holes first.
pub fn among_trees(rng: &mut Rng, look: impl FnOnce()) {
    const COUNT: usize = BYTES / (SMALL + 8);
    let (sizes, align) = (1 + rng.below(3), 8 << (rng.below(2) * rng.below(9)));
    let mut pairs = [const { [Slot::EMPTY; 2] }; COUNT];
    for (number, pair) in pairs.iter_mut().enumerate() {
        // Only some of the small blocks are aligned, or their padding would be most of the heap.
        let align = if number % 8 == 0 { align } else { 8 };
        *pair = [Slot::take(SMALL + 8 * rng.below(sizes), 8), Slot::take(8 << rng.below(2), align)];
    }
    for _ in 0..rng.below(2) * COUNT {
        pairs.swap(rng.below(COUNT), rng.below(COUNT));
    }
    pairs.iter_mut().for_each(|[hole, _]| *hole = Slot::EMPTY);
    // Taking some out and putting them back leaves many nodes black, which makes the next removal climb.
    for _ in 0..rng.below(COUNT / 2) {
        pairs[rng.below(COUNT)][0] = Slot::take(SMALL + 8 * rng.below(sizes), 8);
    }
    look();
    for _ in 0..COUNT {
        let [hole, small] = &mut pairs[rng.below(COUNT)];
        match rng.below(4) {
            0 => *small = Slot::EMPTY,
            1 => *hole = Slot::take(SMALL - 8 * rng.below(SMALL / 8), 8 << rng.below(9)),
            _ => small.resize(SMALL + 24 + rng.below(SMALL / 8) * 8),
        }
    }
}

/// Zeroes a quarter of the heap, moves it, and slides it back.
pub fn large_copies() {
    let layout = Layout::from_size_align(BYTES / 4, 8).expect("the size is small");
    // SAFETY: the size is not zero.
    let mut large = Slot(black_box(unsafe { alloc_zeroed(layout) }), layout);
    let fence = Slot::take(8, 8);
    large.resize(BYTES / 3);
    drop(fence);
    large.resize(BYTES * 3 / 4);
    drop(large);
    let (small, mut large, fence) = (Slot::take(64, 8), Slot::take(BYTES / 2, 8), Slot::take(8, 8));
    drop(small);
    large.resize(BYTES / 2 + 32);
    drop(fence);
}

/// What an interrupt handler does at the end of every section: it changes the lists and the trees.
pub fn interrupt() {
    // There is one thread, so there is nothing to order.
    static SEED: AtomicU32 = AtomicU32::new(1);
    let mut rng = Rng(SEED.load(Relaxed));
    drop([8 + 8 * rng.below(4), SMALL, SMALL / 2].map(|bytes| Slot::take(bytes, 8)));
    SEED.store(rng.0, Relaxed);
}

/// Every call that reads the whole heap, or chooses by another fit.
#[cfg(feature = "snugalloc")]
macro_rules! look_at {
    ($heap:expr) => {{
        use snugalloc::Fit;
        let heap = $heap;
        assert!(heap.check().is_ok());
        assert!(heap.stats().damage().is_none());
        assert!(heap.write_json(&mut Nowhere).is_ok());
        black_box((
            heap.blocks().count(),
            heap.largest_free_block(),
            heap.free_bytes(),
            heap.peak_used_bytes(),
        ));
        for fit in [Fit::Best, Fit::First, Fit::Next, Fit::Worst] {
            for (size, align) in [(8, 8), (SMALL - 4, 64)] {
                let layout = Layout::from_size_align(size, align).expect("the size is small");
                black_box(heap.find(layout, fit));
                if let Ok(block) = heap.allocate_with(layout, fit) {
                    // SAFETY: the block is live, and has this layout.
                    unsafe { heap.deallocate(heap.slide(block, layout), layout) };
                }
            }
        }
    }};
}

#[cfg(feature = "snugalloc")]
struct Nowhere;

#[cfg(feature = "snugalloc")]
impl core::fmt::Write for Nowhere {
    fn write_str(&mut self, _: &str) -> core::fmt::Result {
        Ok(())
    }
}

pub fn look() {
    #[cfg(feature = "snugalloc")]
    crate::heaps::with(|heap| look_at!(heap));
}

/// A heap of the same size in three banks, the least first, which are then filled with holes and looked at.
pub fn banks() {
    #[cfg(feature = "snugalloc")]
    {
        let mut memory = [0_u64; BYTES / 8];
        let (heap, start) = (
            snugalloc::LockedHeap::<snugalloc::lock::CriticalSection>::new(),
            memory.as_mut_ptr().cast::<u8>(),
        );
        // SAFETY: the banks are apart, and the memory outlives the heap. Each block is freed once.
        unsafe {
            for (from, to) in [(0, BYTES / 16), (BYTES / 16, BYTES / 4), (BYTES / 4, BYTES - 256)] {
                heap.add_region(start.add(from), to - from).expect("the bank is large enough");
            }
            heap.extend_region(start.add(BYTES - 256), 256).expect("a bank ends there");
            heap.shrink_region(start.add(BYTES), 64).expect("a bank ends there");
            let holes = [(); BYTES / SMALL].map(|()| (heap.c_malloc(SMALL), heap.c_malloc(8)).0);
            holes.into_iter().flatten().for_each(|hole| heap.c_free(hole.as_ptr()));
        }
        look_at!(&heap);
    }
}
