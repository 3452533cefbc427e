//! Costs that must stay linear, counted in the fields of its own that a heap reads.

use super::block::{OVERHEAD, READS};
use super::test_rng::seeded;
use crate::{Fit, Heap, LockedHeap};
use core::alloc::Layout;
use core::ptr::NonNull;
use std::vec::Vec;

fn reads_of(work: impl FnOnce()) -> usize {
    READS.set(0);
    work();
    READS.get()
}

/// Four times the scale may cost six times as much, which leaves room for a deeper tree.
#[track_caller]
fn expect_linear(scale: usize, cost: impl Fn(usize) -> usize) {
    let (small, large) = (cost(scale), cost(4 * scale));
    assert!(small > scale && large < 6 * small, "{small} reads, then {large}");
}

/// A request for a block of `size` bytes, header included.
fn block_of(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size - OVERHEAD, align).unwrap()
}

fn with_heap<T>(len: usize, work: impl FnOnce(&LockedHeap) -> T) -> T {
    let (heap, mut memory) = (LockedHeap::new(), std::vec![0_u8; len]);
    // SAFETY: the memory outlives every use of the heap.
    unsafe { heap.add_region(memory.as_mut_ptr(), len) }.unwrap();
    let result = work(&heap);
    heap.check().unwrap();
    result
}

fn free(heap: &LockedHeap, block: NonNull<u8>) {
    // SAFETY: the callers give a live block.
    unsafe { heap.c_free(block.as_ptr()) }
}

/// Runs `work` on a full heap with about `count` holes, of the `sizes` in turn and at every alignment.
fn with_holes(count: usize, sizes: &[usize], work: impl FnOnce(&LockedHeap)) -> usize {
    with_heap(count * (sizes[sizes.len() - 1] + 40), |heap| {
        let hole = |number: usize| {
            let hole = heap.allocate(block_of(sizes[number % sizes.len()], 8)).ok()?;
            heap.allocate(block_of(24 + number % 7 % 3 * 8, 8)).ok().map(|_| hole)
        };
        let mut holes: Vec<_> = (0..).map_while(hole).collect();
        while heap.allocate(block_of(16, 8)).is_ok() {}
        holes.sort_by_key(|hole| (hole.addr().get() as u32).wrapping_mul(0x9e37_79b1));
        holes.into_iter().for_each(|hole| free(heap, hole));
        reads_of(|| work(heap))
    })
}

/// Allocates what `find` foretells.
fn take(heap: &LockedHeap, layout: Layout) -> Option<NonNull<u8>> {
    let foretold = heap.find(layout, Fit::Best).map(|free| free.address.next_multiple_of(layout.align()));
    let block = heap.allocate(layout).ok();
    assert_eq!(block.map(|block| block.addr().get()), foretold);
    block
}

/// Holes for one list, for several, and for the tree, each with an alignment that only some of them suit.
const HOLES: [(&[usize], usize); 4] = [(&[32], 16), (&[32, 40, 48], 128), (&[1024], 16), (&[1024, 1032], 64)];

#[test]
fn aligned_requests_use_up_the_holes_of_a_full_heap() {
    for (sizes, align) in HOLES {
        let layout = block_of(sizes[0], align);
        expect_linear(500, |count| {
            with_holes(count, sizes, |heap| {
                assert!(core::iter::from_fn(|| take(heap, layout)).count() > count / 16);
                let fits =
                    |free: crate::Block| free.address.wrapping_neg() % align + sizes[0] <= free.size + 4;
                assert!(!heap.blocks().filter(|block| block.is_free).any(fits));
            })
        });
    }
}

#[test]
fn a_run_of_misaligned_holes_is_passed_once() {
    // The run is one short of a round's depth, and all the holes behind it are aligned.
    let cost = |run: usize| {
        with_heap(run * 256, |heap| {
            let hole = |_| {
                let hole = heap.allocate(block_of(32, 8)).ok()?;
                heap.allocate(block_of(24, 8)).ok().map(|_| hole)
            };
            let holes: Vec<_> = (0..).map_while(hole).collect();
            while heap.allocate(block_of(16, 8)).is_ok() {}
            let (aligned, misaligned): (Vec<_>, Vec<_>) =
                holes.iter().partition(|hole| hole.addr().get() % 16 == 0);
            aligned.iter().chain(&misaligned[..run - 1]).for_each(|&hole| free(heap, hole));
            reads_of(|| assert!(aligned.iter().all(|_| take(heap, block_of(32, 16)).is_some())))
                / aligned.len()
        })
    };
    let (short, long) = (cost(64), cost(4096));
    assert!(long < 2 * short, "{short} reads a request, then {long}");
}

#[test]
fn an_aligned_request_finds_the_one_hole_that_was_just_freed() {
    for (sizes, align) in HOLES {
        let layout = block_of(sizes[0], align);
        expect_linear(500, |count| {
            with_holes(count, sizes, |heap| {
                for block in core::iter::from_fn(|| take(heap, layout)).collect::<Vec<_>>() {
                    free(heap, block);
                    assert_eq!(take(heap, layout), Some(block));
                }
            })
        });
    }
}

#[test]
fn holes_that_one_alignment_passed_over_serve_another() {
    for size in [32, 1024] {
        expect_linear(500, |count| {
            with_holes(count, &[size], |heap| {
                for align in [64, 32, 16] {
                    assert!(core::iter::from_fn(|| take(heap, block_of(size, align))).count() > count / 16);
                }
            })
        });
    }
}

#[test]
fn two_alignments_take_turns_on_the_holes_that_they_free() {
    let [wide, narrow] = [32, 16].map(|align| block_of(32, align));
    expect_linear(500, |count| {
        with_holes(count, &[32], |heap| {
            let drain = |layout| core::iter::from_fn(|| take(heap, layout)).collect::<Vec<_>>();
            for (first, second) in drain(wide).into_iter().zip(drain(narrow)) {
                [first, second].into_iter().for_each(|block| free(heap, block));
                assert_eq!([take(heap, wide), take(heap, narrow)], [Some(first), Some(second)]);
            }
        })
    });
}

#[test]
#[cfg_attr(favours_size, ignore = "a build for size does not remember its failures")]
fn a_heap_that_is_extended_at_each_failure_tries_each_hole_a_few_times() {
    for (sizes, align) in [(24..32, 64), (256..264, 4096), (64..600, 1024)] {
        expect_linear(1000, |count| {
            let (mut heap, mut memory, mut below) =
                (Heap::new(), std::vec![0_u8; (count + 20) * align], seeded(1));
            // The heap ends a little past a place that is aligned, so its free end holds some requests and not others.
            let start = memory.as_mut_ptr().map_addr(|address| address.next_multiple_of(align) + align / 4);
            let mut len = 1024;
            // SAFETY: the memory outlives the heap, and each block is freed once at most.
            reads_of(|| unsafe {
                heap.add_region(start, len).unwrap();
                for number in 0..count {
                    let layout = block_of(sizes.start + below(sizes.len()), align);
                    while heap.allocate(layout).is_err() {
                        heap.extend_region(start.add(len), align).unwrap();
                        len += align;
                    }
                    // Other calls take holes and make them.
                    let other = heap.allocate(block_of(24, 8)).ok().filter(|_| number % 3 != 0);
                    other.inspect(|other| heap.c_free(other.as_ptr()));
                }
            })
        });
    }
}

/// Changes the heap, at a cost that does not depend on how its free end is aligned.
fn stir(heap: &LockedHeap) {
    free(heap, heap.allocate(block_of(48, 8)).unwrap());
}

/// Runs `walk` on a heap of `count` used blocks, which it is given in address order.
fn with_blocks(count: usize, walk: impl FnOnce(&LockedHeap, &[NonNull<u8>])) -> usize {
    with_heap(count * 256 + 65536, |heap| {
        let blocks: Vec<_> = (0..count).map(|_| heap.allocate(block_of(256, 8)).unwrap()).collect();
        reads_of(|| walk(heap, &blocks))
    })
}

#[test]
#[cfg_attr(emulated, ignore = "it is slow, and the same on every processor")]
fn a_walk_whose_loop_allocates() {
    expect_linear(4000, |count| {
        with_blocks(count, |heap, blocks| {
            let look = |_: &_| assert!(heap.blocks().nth(70).is_some());
            let busy = heap.blocks().inspect(look).inspect(|_| stir(heap));
            let used = busy.filter(|block| !block.is_free).map(|block| block.address);
            assert!(used.eq(blocks.iter().map(|block| block.addr().get())));
        })
    });
}

#[test]
fn a_walk_whose_loop_frees_the_blocks_ahead_gives_all_the_others() {
    expect_linear(4000, |count| {
        with_blocks(count, |heap, blocks| {
            let stays = |number: &usize| number % 3 == 2;
            let (mut doomed, mut seen) = (0, Vec::new());
            for block in heap.blocks().filter(|block| !block.is_free) {
                let number = (block.address - blocks[0].addr().get()) / 256;
                seen.extend(Some(number).filter(stays));
                let ahead = (number + 5).min(count);
                (doomed..ahead).filter(|number| !stays(number)).for_each(|number| free(heap, blocks[number]));
                doomed = ahead;
            }
            assert!(seen.into_iter().eq((0..count).filter(stays)));
        })
    });
}

#[test]
#[cfg_attr(emulated, ignore = "it is slow, and the same on every processor")]
fn two_walks_side_by_side() {
    for (allocates, lead) in [(false, 100), (!cfg!(favours_size), 100), (!cfg!(favours_size), 1)] {
        expect_linear(4000, |count| {
            with_blocks(count, |heap, _| {
                // Walks that were given up must not keep their bookmarks.
                for _ in 0..4 {
                    heap.blocks().inspect(|_| stir(heap)).nth(count - 100);
                }
                let mut first = heap.blocks();
                let pairs = first.by_ref().zip(heap.blocks().skip(lead));
                let pairs = pairs.inspect(|_| (0..allocates.into()).for_each(|_| stir(heap)));
                assert_eq!((pairs.count(), first.is_consistent()), (count + 1 - lead, !allocates));
            })
        });
    }
}
