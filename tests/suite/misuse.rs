//! The caller's bugs. Each case runs in a process of its own, which must print one line and abort.

use crate::common::{Bare, Locked, Memory, Subject, layout, process};
use snugalloc::{Fault, MmapHeap, SnugAlloc, StaticHeap};

const FIXED: &[&str] = &["heap", "locked", "static", "mmap"];
const ALL: &[&str] = &["heap", "locked", "static", "mmap", "snug", "snug with a cache"];
/// A size from each source of a `SnugAlloc`. The last is a mapping.
const SIZES: &[usize] = &[24, 100, 40_000, 300_000, 5 << 20];

fn with_allocator(name: &str, work: impl Fn(&dyn Subject)) {
    const LEN: usize = 32 << 20;
    static STATIC: StaticHeap<LEN> = StaticHeap::new();
    let snug = SnugAlloc::new();
    match name {
        "heap" => work(&Bare::new(&[LEN]).heap),
        "locked" => work(&Locked::new(LEN).heap),
        "static" => work(&STATIC),
        "mmap" => work(&MmapHeap::lazy(LEN)),
        "snug" => work(&snug),
        _ => {
            warm_up(&snug, 100);
            work(&snug);
        }
    }
}

fn warm_up(heap: &dyn Subject, calls: usize) {
    // SAFETY: the size is not zero.
    (0..calls).for_each(|_| assert!(!unsafe { heap.alloc(layout(1000, 8)) }.is_null()));
}

/// Three neighbours.
fn three(heap: &dyn Subject, size: usize) -> [*mut u8; 3] {
    // SAFETY: the size is not zero.
    [(); 3].map(|()| unsafe { heap.alloc(layout(size, 8)) })
}

/// `misuse` gets an allocator and a number, and must die with a line that has `words`, `{}` standing for
/// the number.
fn dies(allocators: &[&str], numbers: &[usize], words: &[&str], misuse: impl Fn(&dyn Subject, usize)) {
    if let Some(case) = process::case() {
        let (name, number) = case.split_once(':').unwrap();
        return with_allocator(name, |heap| misuse(heap, number.parse().unwrap()));
    }
    for (name, number) in allocators.iter().flat_map(|name| numbers.iter().map(move |number| (name, number)))
    {
        let output = process::spawn(&format!("{name}:{number}"));
        let printed = String::from_utf8_lossy(&output.stderr);
        let lines: Vec<_> = printed.lines().filter(|line| line.starts_with("snugalloc: ")).collect();
        let has = |words: &&str| lines[0].contains(&words.replace("{}", &number.to_string()));
        assert!(lines.len() == 1 && has(&" at 0x") && words.iter().all(has), "{name}, {number}: {printed}");
        #[cfg(unix)]
        assert_eq!(std::os::unix::process::ExitStatusExt::signal(&output.status), Some(libc::SIGABRT));
        assert!(!output.status.success() && !printed.contains("panicked"));
    }
}

#[test]
fn immediate_double_free() {
    // SAFETY: none: the second free must end the process.
    dies(ALL, SIZES, &["double free"], |heap, size| unsafe {
        let [_, block, _] = three(heap, size);
        (0..2).for_each(|_| heap.dealloc(block, layout(size, 8)));
    });
}

#[test]
#[cfg_attr(emulated, ignore = "it is slow, and the same on every processor")]
fn immediate_double_free_at_any_point_in_a_threads_life() {
    // SAFETY: none: the second free must end the process.
    dies(&["snug"], &(10..50).collect::<Vec<_>>(), &["double free"], |heap, calls| unsafe {
        let blocks: Vec<_> = (0..calls).map(|_| heap.alloc(layout(64, 8))).collect();
        blocks.iter().skip(20).chain([&blocks[0]; 2]).for_each(|&block| heap.dealloc(block, layout(64, 8)));
    });
}

/// The process must end at that very call, and not only when the cache is emptied.
#[test]
fn immediate_double_free_in_an_allocator_that_goes_on() {
    // SAFETY: none: the second free must end the process.
    dies(&["snug with a cache"], &[1000, 2000], &["double free"], |heap, size| unsafe {
        for _ in 0..100 {
            three(heap, size).into_iter().for_each(|block| heap.dealloc(block, layout(size, 8)));
        }
        let [_, block, _] = three(heap, size);
        (0..2).for_each(|_| heap.dealloc(block, layout(size, 8)));
        std::process::exit(0);
    });
}

#[test]
fn a_later_double_free_of_a_slabs_block_when_the_cache_is_emptied() {
    // SAFETY: none: the trim must end the process.
    dies(&["snug"], &[64], &["double free"], |_, size| unsafe {
        let heap = &SnugAlloc::new();
        let [first, second, _] = (0..400).map(|_| three(heap, size)).last().unwrap();
        [first, second, first]
            .into_iter()
            .for_each(|block| (heap as &dyn Subject).dealloc(block, layout(size, 8)));
        heap.trim();
        std::process::exit(0);
    });
}

#[test]
fn double_free_with_a_theft_of_the_cache_in_between() {
    // SAFETY: none: the second free must end the process.
    dies(&["snug"], &SIZES[..3], &["double free"], |_, size| unsafe {
        let heap = &SnugAlloc::new();
        warm_up(heap, 100);
        let [_, block, _] = three(heap, size);
        (heap as &dyn Subject).dealloc(block, layout(size, 8));
        std::thread::scope(|scope| _ = scope.spawn(|| heap.trim()));
        (heap as &dyn Subject).dealloc(block, layout(size, 8));
    });
}

#[test]
fn a_block_that_was_freed_after_it_had_moved_is_not_given_out() {
    // SAFETY: none: the free or the next request must end the process.
    dies(&["snug with a cache"], &[4096], &["double free"], |heap, size| unsafe {
        let [first, ..] = three(heap, size);
        heap.dealloc(first, layout(size, 8));
        let [_, block, _] = three(heap, size);
        heap.realloc(block, layout(size, 8), 100_000);
        heap.dealloc(block, layout(size, 8));
        three(heap, size);
    });
}

#[test]
fn double_free_after_a_merge() {
    // SAFETY: none: the last free must end the process.
    dies(FIXED, &[101, 121, 122, 2011, 1021, 1201, 10121], &["double free"], |heap, order| unsafe {
        let blocks = three(heap, 100);
        let order = order.to_string().into_bytes();
        let mut seen = Vec::new();
        for (step, digit) in order.iter().enumerate() {
            if !seen.contains(digit) || step == order.len() - 1 {
                heap.dealloc(blocks[usize::from(digit - b'0')], layout(100, 8));
            }
            seen.push(*digit);
        }
    });
}

#[test]
fn a_free_of_an_old_place_that_lies_within_the_block_that_slid() {
    // SAFETY: none: the last free must end the process.
    dies(FIXED, &[40], &[], |heap, size| unsafe {
        let (hole, [block, ..]) = (heap.alloc(layout(200, 8)), three(heap, size));
        heap.dealloc(hole, layout(200, 8));
        assert_eq!(heap.realloc(block, layout(size, 8), 230), hole);
        heap.dealloc(block, layout(size, 8));
    });
}

#[test]
fn a_free_of_the_place_that_a_block_has_slid_back_from() {
    // SAFETY: none: the last free must end the process.
    dies(FIXED, &[100], &["double free"], |heap, size| unsafe {
        let [before, block, _] = [1000, size, size].map(|size| heap.alloc(layout(size, 8)));
        heap.dealloc(before, layout(1000, 8));
        assert_eq!(heap.realloc(block, layout(size, 8), 2 * size), before);
        heap.dealloc(block, layout(size, 8));
    });
}

#[test]
fn a_fixed_heap_sees_a_freed_block_reallocated_and_a_far_wrong_size() {
    // SAFETY: none: the misuse must end the process.
    dies(FIXED, &[100, 400], &["size given {}"], |heap, size| unsafe {
        let [_, block, _] = three(heap, 100);
        heap.dealloc(block, layout(size, 8));
        heap.realloc(block, layout(size, 8), 50);
    });
}

#[test]
#[cfg_attr(not(feature = "hardened"), ignore = "needs the feature `hardened`")]
fn hardened_late_double_free() {
    // SAFETY: none: the last free must end the process.
    dies(ALL, SIZES, &["double free"], |heap, size| unsafe {
        let blocks = three(heap, size);
        [1, 0, 2].into_iter().for_each(|which| heap.dealloc(blocks[which], layout(size, 8)));
        heap.trim();
        heap.dealloc(blocks[1], layout(size, 8));
    });
}

#[test]
#[cfg_attr(not(feature = "hardened"), ignore = "needs the feature `hardened`")]
fn hardened_foreign_pointer() {
    // SAFETY: none: the free must end the process.
    dies(ALL, &[0, 1, 8, 16, 16384], &["not ours"], |heap, offset| unsafe {
        let (mut local, [_, block, _]) = ([0u64; 8], three(heap, if offset > 100 { 300_000 } else { 100 }));
        let foreign = if offset == 0 { local[4..].as_mut_ptr().cast() } else { block.add(offset) };
        heap.dealloc(foreign, layout(8, 1));
    });
}

#[test]
#[cfg_attr(not(feature = "hardened"), ignore = "needs the feature `hardened`")]
fn hardened_wrong_size() {
    // SAFETY: none: the free must end the process.
    dies(ALL, SIZES, &["wrong size", "size given 23", "block size {}"], |heap, size| unsafe {
        heap.dealloc(three(heap, size)[1], layout(23, 8));
    });
}

#[test]
#[cfg_attr(not(feature = "hardened"), ignore = "needs the feature `hardened`")]
fn hardened_overrun_of_one_byte() {
    // SAFETY: none: the free must end the process.
    dies(ALL, &[1, 7, 16, 27, 4096, 262_144, 5 << 20], &["overrun"], |heap, size| unsafe {
        let [_, block, _] = three(heap, size);
        block.add(size).write(0);
        heap.dealloc(block, layout(size, 8));
    });
}

#[test]
#[cfg_attr(not(feature = "hardened"), ignore = "needs the feature `hardened`")]
fn hardened_write_after_free() {
    for_each_late_write(|size| size / 2 + 10);
}

#[test]
#[cfg_attr(not(feature = "hardened"), ignore = "needs the feature `hardened`")]
fn hardened_damaged_link() {
    for_each_late_write(|_| 0);
}

#[test]
#[cfg_attr(not(feature = "hardened"), ignore = "needs the feature `hardened`")]
fn hardened_write_to_a_freed_sliver_that_then_merges() {
    // SAFETY: none: the last free must end the process.
    dies(FIXED, &[4], &["write after free"], |heap, size| unsafe {
        let ([_, _, sliver], [next, ..]) = (three(heap, size), three(heap, 40));
        heap.dealloc(sliver, layout(size, 8));
        sliver.write(1);
        heap.dealloc(next, layout(40, 8));
    });
}

#[test]
#[cfg_attr(not(feature = "hardened"), ignore = "needs the feature `hardened`")]
fn hardened_write_to_a_chunk_that_an_arena_then_gives_back() {
    // SAFETY: none: the trim must end the process.
    dies(&["heap"], &[20_000], &["write after free"], |_, size| unsafe {
        let arena = snugalloc::Arena::new().unwrap();
        let [_, block] = [8, size].map(|size| arena.c_malloc(size).unwrap());
        arena.c_free(block.as_ptr());
        block.add(100).write(1);
        arena.trim();
    });
}

#[test]
#[cfg_attr(not(feature = "hardened"), ignore = "needs the feature `hardened`")]
fn hardened_block_of_a_heap_within_a_block() {
    // SAFETY: none: the free must end the process.
    dies(ALL, &[4000], &["not ours"], |heap, size| unsafe {
        let mut inner = snugalloc::Heap::new();
        inner.add_region(three(heap, size)[1], size).unwrap();
        heap.dealloc(inner.allocate(layout(40, 8)).unwrap().as_ptr(), layout(40, 8));
    });
}

#[test]
#[cfg_attr(not(feature = "hardened"), ignore = "needs the feature `hardened`")]
fn hardened_damaged_link_when_a_region_brings_a_larger_index() {
    // SAFETY: none: adding the region must end the process.
    dies(&["heap"], &[40, 400], &["damaged free-list link"], |_, size| unsafe {
        let (mut small, large) = (Bare::new(&[4096]), Memory::new(1 << 20));
        let [_, block, _] = three(&small.heap, size);
        small.get().c_free(block);
        block.write(0x41);
        small.get().add_region(large.start, large.len).unwrap();
    });
}

#[test]
fn a_panic_in_a_sink_does_not_unwind_out_of_the_allocator() {
    if process::case().is_some() {
        let recorder = snugalloc::inspect::Recorder::<_>::new(std::alloc::System, |_| panic!("in the sink"));
        // SAFETY: the size is not zero.
        let call = std::panic::AssertUnwindSafe(|| unsafe {
            std::alloc::GlobalAlloc::alloc(&recorder, layout(8, 8))
        });
        return assert!(std::panic::catch_unwind(call).is_err());
    }
    let output = process::spawn("panic");
    assert!(
        !output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("cannot leave the allocator")
    );
}

#[test]
#[cfg_attr(not(all(unix, feature = "hardened")), ignore = "needs the feature `hardened`, on Unix")]
fn hardened_check_sees_a_write_to_pages_that_went_back() {
    let heap = SnugAlloc::new();
    let [_, block, _] = three(&heap, 300_000);
    // SAFETY: the pages stay mapped for their neighbours' sake, and are mended before they are used again.
    unsafe {
        std::alloc::GlobalAlloc::dealloc(&heap, block, layout(300_000, 8));
        assert!(heap.trim() > 0 && heap.check().is_ok());
        block.add(150_000).write(1);
        let damage = heap.check().unwrap_err();
        assert_eq!((damage.fault, damage.address), (Fault::WriteAfterFree, block.addr() + 150_000));
        block.add(150_000).write(0);
    }
}

fn for_each_late_write(place: fn(usize) -> usize) {
    // SAFETY: none: reusing the block must end the process.
    dies(ALL, &SIZES[1..4], &["write after free"], |heap, size| unsafe {
        let [_, block, _] = three(heap, size);
        heap.dealloc(block, layout(size, 8));
        block.add(place(size)).cast::<u32>().write_unaligned(0x4141_4141);
        assert!(matches!(heap.check().unwrap_err().fault, Fault::WriteAfterFree | Fault::List));
        three(heap, size);
    });
}
