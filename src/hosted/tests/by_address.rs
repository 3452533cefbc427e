//! Blocks that are known by their addresses alone, as C's are.

use crate::SnugAlloc;
use crate::hosted::chunks::chunk::{CHUNK, Chunk, MIN_PAGE, SLAB};
use crate::hosted::small::surplus::Need;
use crate::hosted::thread::with_local;
use crate::os::test_seam;
use std::vec::Vec;

const SIZE: usize = 5 << 20;

#[test]
#[cfg_attr(any(target_pointer_width = "32", feature = "hardened"), ignore = "no kept mapping is coloured")]
fn what_a_kept_mapping_held_is_not_taken_for_the_next_blocks_class() {
    test_seam::stop_clock(0);
    let allocator = SnugAlloc::new();
    // SAFETY: it is this thread's `Local`. Each block is used within its size, and freed once.
    with_local(|local| unsafe {
        let allocate = |align: usize| allocator.allocate_on(local, SIZE, align);
        let others = [allocate(8), allocate(8)];
        // Every byte is tried, so that a lead would hold every label in turn, as a tag and as a header.
        for byte in 0..=u8::MAX {
            let coloured = allocate(8);
            assert!(allocator.usable_size_on(local, coloured) >= SIZE, "after {byte:#x}");
            allocator.free_on(local, coloured, 0);
            // It gets the same mapping, and writes where the lead was.
            let aligned = allocate(MIN_PAGE);
            assert!(byte > 0 || (1..300 << 10).contains(&coloured.addr().wrapping_sub(aligned.addr())));
            aligned.write_bytes(byte, 300 << 10);
            allocator.free_on(local, aligned, 0);
        }
        others.into_iter().for_each(|block| allocator.free_on(local, block, 0));
    });
    assert_eq!((allocator.check(), allocator.stats().used_blocks), (Ok(()), 0));
}

#[test]
#[cfg_attr(any(target_pointer_width = "32", feature = "hardened"), ignore = "no kept mapping is coloured")]
fn a_block_starts_within_a_page_only_in_a_mapping_that_is_aligned_as_a_chunk() {
    test_seam::stop_clock(0);
    let allocator = SnugAlloc::new();
    let has_its_tag =
        |block: *mut u8| block.addr().is_multiple_of(MIN_PAGE) || block.addr() % CHUNK < 300 << 10;
    // SAFETY: it is this thread's `Local`. Each block is used within its size, and freed once.
    with_local(|local| unsafe {
        let allocate = |size: usize| allocator.allocate_on(local, size, 8);
        let mut blocks = std::vec![allocate(SIZE), allocate(SIZE), allocate(SIZE)];
        // A kept mapping with room for a lead, at no special alignment.
        for extra in [1 << 20, 2 << 20] {
            allocator.free_on(local, allocate(SIZE + extra), 0);
            blocks.push(allocate(SIZE));
        }
        assert!(blocks.iter().all(|&block| has_its_tag(block)));
        assert!(blocks.iter().any(|block| !block.addr().is_multiple_of(MIN_PAGE)));
        // No mapping can grow this much where it lies.
        for block in blocks {
            let marks = (0..SIZE).step_by(100_001).zip(1..);
            marks.clone().for_each(|(at, mark)| block.add(at).write(mark));
            let moved = allocator.reallocate_on(local, block, None, 20 * SIZE, 8);
            assert!(has_its_tag(moved) && marks.clone().all(|(at, mark)| moved.add(at).read() == mark));
            allocator.free_on(local, moved, 0);
        }
    });
    assert_eq!((allocator.check(), allocator.stats().used_blocks), (Ok(()), 0));
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "it has no slabs")]
fn a_survivor_is_not_taken_for_a_block_with_a_header() {
    let allocator = SnugAlloc::new();
    // SAFETY: it is this thread's `Local`. Each block is used within its size, and freed once.
    with_local(|local| unsafe {
        let blocks: Vec<_> = (0..4000).map(|_| allocator.allocate_on(local, 64, 8)).collect();
        let (mut pairs, freed): (Vec<_>, Vec<_>) =
            blocks.into_iter().partition(|block| block.addr() % SLAB / 128 == 5);
        freed.into_iter().for_each(|block| allocator.free_on(local, block, 0));
        allocator.trim_on(local);
        // A trim splits only for whole pages, and a page may be larger than a slab.
        let backend = &allocator.instance().unwrap().backend;
        backend.bins.split_all(Need::Any, backend.source());
        pairs.retain(|block| Chunk::around(block.addr()).tag(block.addr()).split_class().is_some());
        assert!(pairs.len() > 10);
        // Where the second of a pair would have its header, the first has every label in turn.
        for byte in 0..=u8::MAX {
            pairs.iter().for_each(|block| block.write_bytes(byte, 64));
            assert!(pairs.iter().all(|&block| allocator.usable_size_on(local, block) == 64), "{byte:#x}");
        }
    });
}
