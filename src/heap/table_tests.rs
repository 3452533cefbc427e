//! Placement must not depend on the index's table, of which a 32-bit processor uses less than a desktop.

use super::index::table::Table;
use super::test_rng::seeded;
use crate::{Fit, Heap};
use core::alloc::Layout;
use std::vec::Vec;

const LEN: usize = if cfg!(miri) { 1 << 20 } else { 256 << 20 };

/// The offsets that seeded calls give, in a heap that uses only the table of a region of `table_for` bytes.
/// `scale` multiplies every size, and the `room` that is left free.
fn offsets(table_for: usize, (scale, room): (usize, usize), seed: u32) -> Vec<Option<usize>> {
    let (mut heap, mut memory, mut below) = (Heap::new(), std::vec![0_u8; LEN + 256], seeded(seed));
    let start = memory.as_mut_ptr().map_addr(|address| address.next_multiple_of(256));
    // SAFETY: the memory outlives the heap, and the new table is no larger than the one that it replaces.
    unsafe {
        heap.add_region(start, LEN).unwrap();
        let table = heap.home.index.table().unwrap().start;
        heap.home.index.reset(heap.home.index.base, table, Table::of_region(table_for));
    }
    heap.fill_index(start.addr());
    heap.allocate(Layout::from_size_align(heap.largest_free_block() - room * scale, 8).unwrap()).unwrap();
    let mut live = [None; 300];
    let step = |number: usize| {
        // Few sizes, so that many holes are equal.
        let size = ([24, 40, 100, 180, 700, 1400][below(6)] * scale) >> below(2);
        let (slot, new) = (&mut live[below(300)], Layout::from_size_align(size, 1 << below(8)).unwrap());
        let fit = [Fit::Worst, Fit::First, Fit::Next].get(below(40)).copied().unwrap_or(Fit::Best);
        // SAFETY: each block is live, with the layout beside it.
        *slot = unsafe {
            match *slot {
                None => heap.allocate_with(new, fit).ok().map(|block| (block, new)),
                Some((block, old)) if below(3) > 0 => {
                    heap.deallocate(block, old);
                    None
                }
                Some((block, old)) => {
                    let resized = Layout::from_size_align(size, old.align()).unwrap();
                    heap.reallocate(block, old, size).map_or(*slot, |moved| Some((moved, resized)))
                }
            }
        };
        assert!(!number.is_multiple_of(256) || heap.check().is_ok());
        slot.map(|(block, _)| block.addr().get() - start.addr())
    };
    (0..if cfg!(miri) { 500 } else { 10_000 }).map(step).collect()
}

#[test]
#[cfg_attr(emulated, ignore = "it is slow, and the same on every processor")]
fn every_table_gives_the_same_placement() {
    for (scale, seed) in [(1, 1), (1, 2), (if cfg!(miri) { 4 } else { 61 }, 3)] {
        // The heap is nearly full at times, so that aligned requests need their last resort.
        let scale = (scale, 40_000);
        let expected = offsets(LEN, scale, seed);
        for table_for in [1024, 8192, 32_768, 1 << 20, LEN / 8] {
            let first_difference =
                offsets(table_for, scale, seed).iter().zip(&expected).position(|(one, other)| one != other);
            assert_eq!(first_difference, None, "with the table for {table_for} bytes, and seed {seed}");
        }
    }
}

/// This build defers its work on the trees, as a device does. The sums are those of a release that did not, and that copied a
/// block while it held the lock.
#[test]
#[cfg_attr(any(miri, feature = "hardened"), ignore = "the sums are for another heap")]
fn blocks_are_placed_as_they_were_in_the_releases() {
    let sum = |seed: u32| {
        let offsets = offsets(1024, (1, 400_000), seed).into_iter().map(|offset| offset.unwrap_or(0) as u32);
        offsets.fold(0_u32, |sum, offset| sum.wrapping_mul(31).wrapping_add(offset))
    };
    assert_eq!([1, 2, 3].map(sum), [2_346_538_032, 2_186_381_904, 3_600_440_648]);
}
