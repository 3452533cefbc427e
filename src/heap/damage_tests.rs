//! A hardened heap must report a free block's damaged header, and never loop on it.

use super::ops::{LastResort, Scan, Served};
use super::test_rng::seeded;
use crate::{Fit, Heap};
use core::alloc::Layout;
use std::vec::Vec;

/// As [`Heap::allocate_with`], which would abort on misuse.
fn allocate(heap: &mut Heap, layout: Layout, fit: Fit) -> Served {
    if fit != Fit::Best {
        let mut scan = Scan::new(layout, fit);
        heap.run(|heap| scan.step(heap));
        return scan.served;
    }
    if let Some(block) = heap.try_allocate(layout)? {
        return Ok(Some(block));
    }
    let mut search = LastResort::new(layout);
    heap.run(|heap| search.step(heap, true));
    search.served()
}

/// Fills a heap, frees a third, damages one hole's header, and goes on. Whether a call reported that.
fn is_reported(seed: u32) -> bool {
    let (mut heap, mut memory, mut below) = (Heap::new(), std::vec![0_u8; 30_000], seeded(seed));
    let (len, most) = ([4000, 30_000][below(2)], [100, 300, 1000][below(3)]);
    let start = memory.as_mut_ptr();
    // SAFETY: the memory outlives the heap, and each block is live. The damage is to a header in that memory.
    unsafe {
        heap.add_region(start, len).unwrap();
        let mut live: Vec<_> = core::iter::from_fn(|| heap.c_malloc(1 + below(most)).ok()).collect();
        (0..live.len() / 3 + 1).for_each(|_| heap.c_free(live.swap_remove(below(live.len())).as_ptr()));
        let holes: Vec<_> = heap.blocks().filter(|block| block.is_free && block.size >= 28).collect();
        let header = start.with_addr(holes[below(holes.len())].address - 4).cast::<u32>();
        *header = [u32::MAX, 0, *header - 8, (*header + 64) | 4][below(4)];
        for _ in 0..200 {
            let layout = Layout::from_size_align(1 + below(most), 1 << below(9)).unwrap();
            let outcome = match below(2 * live.len() + 1) {
                number if number < live.len() => heap.try_free(live.swap_remove(number), None, 16),
                _ => allocate(&mut heap, layout, [Fit::First, Fit::Worst, Fit::Best, Fit::Best][below(4)])
                    .map(|new| live.extend(new)),
            };
            if outcome.is_err() {
                return true;
            }
        }
        live.into_iter().any(|block| heap.try_free(block, None, 16).is_err())
    }
}

#[test]
#[cfg_attr(
    any(miri, not(feature = "hardened")),
    ignore = "needs the feature `hardened`, and is slow in Miri"
)]
fn a_damaged_header_is_reported() {
    assert_eq!((0..3000).find(|&seed| !is_reported(seed)), None);
}
