//! Adding, extending and shrinking regions.

use crate::common::{Bare, Memory, Rng, Subject, layout, model};
use snugalloc::{Heap, RegionError};
use std::ptr::{null_mut, without_provenance_mut};

#[test]
fn a_tiny_odd_region_is_refused_untouched_or_works_within_its_bounds() {
    let mut usable = 0;
    for (offset, len) in (16..33).flat_map(|offset| (0..150).map(move |len| (offset, len))) {
        let (mut memory, mut heap) = ([0xaa_u8; 192], Heap::new());
        // SAFETY: the bytes outlive the heap.
        match unsafe { heap.add_region(memory.as_mut_ptr().add(offset), len) } {
            Ok(()) => {
                let largest = heap.stats().largest_free_block;
                // SAFETY: the block holds that many bytes.
                unsafe { heap.allocate(layout(largest, 1)).unwrap().write_bytes(1, largest) };
                assert_eq!((heap.check(), heap.stats().total_bytes), (Ok(()), len));
                assert!(memory[..offset].iter().chain(&memory[offset + len..]).all(|&byte| byte == 0xaa));
                usable += 1;
            }
            Err(error) => {
                assert!(matches!(error, RegionError::TooSmall { least, .. } if least > len), "{error}");
                assert!(
                    memory == [0xaa; 192] && heap.allocate(layout(1, 1)).is_err() && heap.check().is_ok()
                );
            }
        }
    }
    assert!(usable > 500);
}

#[test]
fn a_bad_region_gets_an_error_that_says_which() {
    let (memory, mut heap) = (Memory::new(3000), Heap::new());
    // SAFETY: the regions that are accepted lie in the memory, and the others are not touched.
    unsafe {
        heap.add_region(memory.at(1000), 1000).unwrap();
        let before = heap.stats();
        for (offset, len) in [(1000, 1000), (0, 1001), (1999, 500), (1200, 200), (0, 3000)] {
            assert!(matches!(
                heap.add_region(memory.at(offset), len),
                Err(RegionError::Overlaps { len: 1000, .. })
            ));
        }
        assert_eq!(heap.add_region(null_mut(), 1000), Err(RegionError::Null));
        assert_eq!(heap.add_region(without_provenance_mut(usize::MAX - 999), 1001), Err(RegionError::Wraps));
        assert_eq!(heap.add_region(memory.at(2000), usize::MAX), Err(RegionError::Wraps));
        assert!(matches!(
            heap.add_region(without_provenance_mut(usize::MAX - 2), 3),
            Err(RegionError::TooSmall { .. })
        ));
        assert_eq!(heap.stats(), before);
        heap.add_region(memory.at(2000), 1000).unwrap();
        heap.add_region(memory.at(0), 1000).unwrap();
    }
    assert_eq!((heap.check(), heap.stats().free_blocks, heap.stats().total_bytes), (Ok(()), 3, 3000));
}

#[test]
fn a_heap_works_before_its_regions_and_after_a_move() {
    let mut heap = Heap::new();
    assert!(heap.allocate(layout(1, 1)).is_err() && heap.allocate(layout(1, 64)).is_err());
    assert_eq!((heap.check(), heap.stats().total_bytes), (Ok(()), 0));
    let (regions, mut blocks) = ([200, 3000, 500, 100_000, 2 << 20].map(Memory::new), Vec::new());
    for region in &regions {
        // SAFETY: the memory outlives the heap.
        unsafe { heap.add_region(region.start, region.len) }.unwrap();
        blocks.extend(std::iter::from_fn(|| heap.c_malloc(40).ok()).take(500));
        heap = std::thread::spawn(move || *Box::new(heap)).join().unwrap();
        Rng(1).shuffle(&mut blocks);
        // SAFETY: the blocks are live.
        blocks.drain(blocks.len() / 2..).for_each(|block| unsafe { heap.c_free(block.as_ptr()) });
        heap.check().unwrap();
    }
    // SAFETY: the blocks are live.
    blocks.into_iter().for_each(|block| unsafe { heap.c_free(block.as_ptr()) });
    assert_eq!((heap.check(), heap.stats().free_blocks), (Ok(()), regions.len()));
}

#[test]
fn a_region_grows_and_shrinks_under_use() {
    let (memory, mut bare, mut rng) = (Memory::new(20_000), Bare::new(&[]), Rng(3));
    let (mut len, mut blocks) = (301, Vec::new());
    let heap = bare.get();
    // SAFETY: the region stays within the memory, and bytes given back are ours to overwrite.
    unsafe {
        heap.add_region(memory.start, len).unwrap();
        for _ in 0..3000 {
            match rng.below(5) {
                0 => {
                    let more = rng.below((memory.len - len).min(700) + 1);
                    heap.extend_region(memory.at(len), more).unwrap();
                    len += more;
                }
                1 => {
                    let given = heap.shrink_region(memory.at(len), rng.below(900)).unwrap();
                    len -= given;
                    memory.at(len).write_bytes(0x54, given);
                }
                2 => blocks.extend(heap.c_malloc(rng.size(900))),
                _ if blocks.is_empty() => {}
                _ => heap.c_free(blocks.swap_remove(rng.below(blocks.len())).as_ptr()),
            }
            assert_eq!((heap.check(), heap.stats().total_bytes), (Ok(()), len));
        }
        blocks.into_iter().for_each(|block| heap.c_free(block.as_ptr()));
        assert_eq!(heap.extend_region(memory.at(len - 1), 8), Err(RegionError::NoSuchEnd));
        len -= heap.shrink_region(memory.at(len), usize::MAX).unwrap();
        assert!(len <= 96);
        heap.extend_region(memory.at(len), memory.len - len).unwrap();
    }
    assert!(bare.heap.stats().largest_free_block > 19_900);
    model::run(&bare.heap, 2048, &model::FITS, (0..300).map(|_| rng.below(usize::MAX) as u64));
}

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
#[test]
#[cfg_attr(feature = "hardened", ignore = "freeing would write poison to all of it")]
fn tens_of_gibibytes_are_all_used() {
    const LEN: usize = 40 << 30;
    let mut mapping = memmap2::MmapOptions::new().len(LEN).no_reserve_swap().map_anon().unwrap();
    let mut heap = Heap::new();
    // SAFETY: the mapping outlives the heap.
    unsafe { heap.add_region(mapping.as_mut_ptr().add(5), LEN - 5) }.unwrap();
    let empty = heap.stats();
    assert!(empty.total_bytes == LEN - 5 && empty.overhead_bytes < 1 << 20);
    assert!(heap.allocate(layout(5 << 30, 8)).is_err());
    let mut blocks = Vec::new();
    for size in [3 << 30, 200 << 20, 1 << 20] {
        blocks.extend(std::iter::from_fn(|| heap.c_malloc(size).ok()));
    }
    assert!(heap.check().is_ok() && heap.stats().used_bytes > LEN - (16 << 20));
    Rng(4).shuffle(&mut blocks);
    // SAFETY: the blocks are live.
    blocks.into_iter().for_each(|block| unsafe { heap.c_free(block.as_ptr()) });
    assert_eq!((heap.check(), heap.stats().free_blocks), (Ok(()), empty.free_blocks));
}
