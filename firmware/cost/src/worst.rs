//! The costliest calls that could be constructed, with next to nothing to copy.

use crate::heaps::BYTES;
use alloc::alloc::{alloc, dealloc, realloc};
use core::alloc::Layout;
use core::hint::black_box;
use core::ptr::null_mut;

/// The least block that snugalloc keeps in a tree, on a heap of 4 to 512 KiB.
pub const SMALL: usize = if BYTES < 32 << 10 { 40 << (BYTES / 2048).ilog2() } else { 600 };
/// More than two small holes and the block between them.
const GROWN: usize = 2 * SMALL + 16;
/// What the holes may take, so that every allocator has room.
const ROOM: usize = BYTES - BYTES / 6;

type Block = (*mut u8, Layout);

/// A block that takes `bytes` with snugalloc's header, or null.
fn take(bytes: usize) -> Block {
    let layout = Layout::from_size_align(bytes - 4, 8).expect("the size is small");
    // SAFETY: the size is not zero.
    (black_box(unsafe { alloc(layout) }), layout)
}

/// # Safety
/// `block` is live or null.
unsafe fn free((block, layout): &mut Block) {
    if !block.is_null() {
        // SAFETY: the caller guarantees that a block that is not null is live, and its layout is beside it.
        unsafe { dealloc(core::mem::take(block), *layout) };
    }
}

/// `small` and `large` count the holes. The small blocks grow in steps of `stride`.
fn play(small: usize, large: usize, stride: usize) {
    let mut pairs = [[(null_mut(), Layout::new::<u8>()); 2]; ROOM / SMALL];
    let pairs = &mut pairs[..small + large];
    for (number, pair) in pairs.iter_mut().enumerate() {
        *pair = [take(if number < small { SMALL } else { GROWN + SMALL }), take(8)];
    }
    // SAFETY: each block is live or null, and has its layout beside it.
    unsafe {
        pairs.iter_mut().for_each(|[hole, _]| free(hole));
        for step in 0..small {
            let (block, layout) = &mut pairs[(step * stride + small - 1) % small][1];
            if !block.is_null() {
                let grown = black_box(realloc(*block, *layout, GROWN - 4));
                if !grown.is_null() {
                    (*block, *layout) = (null_mut(), Layout::from_size_align_unchecked(GROWN - 4, 8));
                    pairs[step][0] = (grown, *layout);
                }
            }
        }
        pairs.as_flattened_mut().iter_mut().for_each(|block| free(block));
    }
}

/// The heap is filled with holes of two sizes, with a block of 8 bytes after each. Equal holes join their tree at one
/// side, which makes it as deep and as lopsided as it can be. Then the small blocks grow too large for their two
/// neighbours, so that one call searches and shrinks the tree of large holes, takes both neighbours from the other, and
/// files what is left of each. Every number of holes is tried, in several orders.
pub fn deep_trees() {
    for small in 2..ROOM / (SMALL + 8) {
        let most_large = (ROOM - small * (SMALL + 8)) / (GROWN + SMALL + 8);
        for large in most_large.saturating_sub(3)..=most_large {
            [1, 2, 3, 5, small - 1, 2 * small - 2, 2 * small - 3]
                .into_iter()
                .for_each(|stride| play(small, large, stride));
        }
    }
}

const ALIGN: usize = 1024;

/// The heap is filled with the least holes, and a request comes for an alignment that none of them has.
pub fn misaligned_holes() {
    let mut holes = [(null_mut(), Layout::new::<u8>()); BYTES / 24 + 1];
    for hole in &mut holes {
        *hole = take(16);
        take(8);
    }
    // SAFETY: each block is live or null, and has its layout beside it.
    holes
        .iter_mut()
        .filter(|hole| !hole.0.addr().is_multiple_of(ALIGN))
        .for_each(|hole| unsafe { free(hole) });
    misaligned_request();
}

pub fn misaligned_request() {
    // SAFETY: the size is not zero, and the alignment is a power of two.
    black_box(unsafe { alloc(Layout::from_size_align_unchecked(12, ALIGN)) });
}
