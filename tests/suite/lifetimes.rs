//! What the kernel counts for a `SnugAlloc` over a long life. Each test has a process to itself.
#![cfg(all(target_os = "linux", not(emulated)))]

use crate::common::layout;
use crate::common::process::status;
use crate::measure::{Chain, MIB, measured};
use snugalloc::SnugAlloc;
use std::alloc::GlobalAlloc;
use std::time::Duration;
use std::{ptr, thread};

/// Writes 40 MiB in blocks of `size`, and frees all but one in every 64 KiB.
fn leave_survivors(heap: &SnugAlloc, size: usize) {
    let mut chain = Chain::new(heap, size, 40 * MIB, true);
    for number in 0..chain.bytes / size {
        if number % (65536 / size) == 0 {
            // SAFETY: each block starts with the address of the one before it.
            chain.last = unsafe { ptr::with_exposed_provenance::<usize>(chain.last).read() };
        } else {
            chain.free_one();
        }
    }
}

#[test]
fn a_trim_gives_pages_back_from_between_live_blocks() {
    measured(|resident| {
        let heap = SnugAlloc::new();
        // Each of the 640 survivors of a size keeps a page or two.
        [48, 3000].into_iter().for_each(|size| leave_survivors(&heap, size));
        heap.trim();
        assert!(resident() < 8 * MIB && heap.check().is_ok(), "{}", resident());
    });
}

#[test]
fn most_of_a_large_heap_goes_back_as_it_is_freed() {
    measured(|resident| {
        for size in [200, 20_000, MIB, 6 * MIB] {
            let (heap, space) = (SnugAlloc::new(), status("VmSize:"));
            drop(Chain::new(&heap, size, 200 * MIB, true));
            let left = status("VmSize:").saturating_sub(space);
            assert!(resident() < 10 * MIB && left < 100 * MIB, "{size}: {} in {left}", resident());
        }
    });
}

#[test]
fn a_small_program_maps_little() {
    measured(|_| {
        let (heap, space) = (SnugAlloc::new(), status("VmSize:"));
        let _blocks = [24, 100, 3000].map(|size| Chain::new(&heap, size, 10 * size, true));
        assert!(status("VmSize:") <= space + (400 << 10), "{}", status("VmSize:") - space);
    });
}

/// Whether what `heap` frees now goes back with no further call.
fn is_purged_unasked(heap: &SnugAlloc) -> bool {
    drop([64, 50_000, MIB].map(|size| Chain::new(heap, size, 4 * MIB, true)));
    let is_empty = |_| (thread::sleep(Duration::from_millis(100)), heap.held_bytes()).1 == 0;
    (0..100).any(is_empty)
}

#[test]
fn the_purging_thread_is_off_until_it_is_started_and_survives_fork() {
    measured(|_| {
        let (heap, threads) = (SnugAlloc::new(), || status("Threads:") >> 10);
        let before = threads();
        // SAFETY: the block is freed with its layout.
        unsafe { heap.dealloc(heap.alloc(layout(MIB, 8)), layout(MIB, 8)) };
        assert_eq!(threads(), before);
        (0..2).for_each(|_| SnugAlloc::start_purging_thread().unwrap());
        assert!(threads() == before + 1 && is_purged_unasked(&heap));
        let mut ended = -1;
        // SAFETY: the child uses only the allocator, and ends without unwinding.
        unsafe {
            match libc::fork() {
                0 => libc::_exit((!is_purged_unasked(&heap)).into()),
                child => assert_eq!((libc::waitpid(child, &raw mut ended, 0), ended), (child, 0)),
            }
        }
    });
}
