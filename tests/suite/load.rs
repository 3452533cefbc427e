//! What `SnugAlloc` promises under load. Each test that reads the resident size has a process to itself.
#![cfg(target_os = "linux")]

use crate::common::process::status;
use crate::common::{HARDENED, Rng, layout};
use crate::measure::{Chain, MIB, measured, use_lightly};
use snugalloc::lock::{Lock, Spin};
use snugalloc::{MmapHeap, SnugAlloc};
use std::alloc::GlobalAlloc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier, mpsc};
use std::time::Duration;
use std::{ptr, thread};

#[test]
#[cfg_attr(emulated, ignore = "an emulator keeps its memory figures to itself")]
fn a_burst_goes_back_unasked_and_trim_returns_the_rest() {
    measured(|resident| {
        let heap = SnugAlloc::new();
        let burst = [32, 1000, 20_000, 500_000, 6 * MIB].map(|size| Chain::new(&heap, size, 24 * MIB, true));
        let peak = resident();
        drop(burst);
        use_lightly(&heap);
        assert!(peak > 120 * MIB && resident() < peak / 10, "{} of {peak}", resident());
        heap.trim();
        assert!(resident() < MIB / 2 && heap.held_bytes() == 0, "{}", resident());
    });
}

#[test]
#[cfg_attr(emulated, ignore = "an emulator keeps its memory figures to itself")]
fn a_burst_goes_back_while_its_threads_sleep() {
    measured(|resident| {
        let (heap, barrier) = (SnugAlloc::new(), Barrier::new(5));
        let mut lists = [(); 4].map(|()| vec![(1, layout(1, 1)); 80_000]);
        let before = resident();
        thread::scope(|scope| {
            for (seed, list) in lists.iter_mut().enumerate() {
                let (heap, barrier, mut rng) = (&heap, &barrier, Rng(seed as u64));
                // SAFETY: each block is written within its size, and freed once.
                scope.spawn(move || unsafe {
                    for entry in list.iter_mut() {
                        let layout = layout(rng.size(4096), 8);
                        let block = heap.alloc(layout);
                        block.write_bytes(1, layout.size());
                        *entry = (block.expose_provenance(), layout);
                    }
                    rng.shuffle(list);
                    barrier.wait();
                    list.iter().for_each(|&(block, layout)| {
                        heap.dealloc(ptr::with_exposed_provenance_mut(block), layout)
                    });
                    barrier.wait();
                    barrier.wait();
                });
            }
            barrier.wait();
            barrier.wait();
            use_lightly(&heap);
            let (peak, left) = (heap.stats().peak_used_bytes, resident() - before);
            barrier.wait();
            assert!(left < peak / 10, "{left} of {peak}");
        });
    });
}

#[test]
fn what_one_thread_frees_serves_another_while_it_sleeps_or_is_gone() {
    for (freer_is_owner, freer_ends) in [(false, false), (false, true), (true, false), (true, true)] {
        let heap = &SnugAlloc::new();
        let ((give, take), (wake, sleep)) = (mpsc::channel(), mpsc::channel::<()>());
        // Every other block stays live, so no slab is ever empty.
        let pairs = || {
            let pairs = (0..100_000).map(|_| [(); 2].map(|()| Chain::new(heap, 100, 1, false)));
            pairs.map(|[kept, freed]| (kept, freed)).unzip::<_, _, Vec<_>, Vec<_>>()
        };
        thread::scope(|scope| {
            let made = (!freer_is_owner).then(|| scope.spawn(pairs).join().unwrap());
            let freer = scope.spawn(move || {
                let (kept, freed) = made.unwrap_or_else(pairs);
                drop(freed);
                give.send(kept).unwrap();
                _ = freer_ends || sleep.recv().is_ok();
            });
            let _kept = take.recv().unwrap();
            if freer_ends {
                freer.join().unwrap();
            }
            let before = heap.stats().peak_used_bytes;
            let again = Chain::new(heap, 100, 100 * 100_000, false);
            // With no slabs, the blocks are holes of an arena, which keeps a sixteenth for its own thread.
            let more = MIB / 2 + if HARDENED { before / 16 } else { 0 };
            drop(wake);
            assert!(again.bytes == 100 * 100_000 && heap.stats().peak_used_bytes < before + more);
        });
    }
}

#[test]
fn an_endless_hand_over_levels_off() {
    let (heap, (give, take)) = (SnugAlloc::new(), mpsc::sync_channel(4));
    thread::scope(|scope| {
        scope.spawn(move || take.iter().for_each(drop::<Chain>));
        (0..1500)
            .for_each(|round| give.send(Chain::new(&heap, 40 + round % 5 * 100, 100_000, false)).unwrap());
        drop(give);
    });
    assert!(heap.stats().peak_used_bytes < 3 * MIB);
}

#[test]
fn a_limit_holds_and_lifts_when_memory_is_freed() {
    let heap = SnugAlloc::with_limit(32 * MIB);
    for size in [48, 1000, 70_000, 140_000, 3 * MIB, 5 * MIB, 48] {
        let mut chain = Chain::new(&heap, size, usize::MAX, false);
        assert!((23 * MIB..=32 * MIB).contains(&chain.bytes), "{size}");
        chain.free_one();
        assert_eq!(Chain::new(&heap, size, usize::MAX, false).bytes, size);
        heap.check().unwrap();
    }
    assert_eq!(Chain::new(&SnugAlloc::with_limit(0), 8, 1, false).bytes, 0);
}

#[test]
#[cfg_attr(emulated, ignore = "an emulator keeps its memory figures to itself")]
fn a_limit_bounds_what_the_kernel_counts() {
    measured(|resident| {
        let heap = SnugAlloc::with_limit(32 * MIB);
        // A request that fails gives idle memory back, so the first round stops short of that.
        let sizes = [48, 5 * MIB, 1000, 70_000, 25 * MIB, 140_000, 3 * MIB];
        for (total, size) in
            [25 * MIB, usize::MAX].into_iter().flat_map(|total| sizes.map(|size| (total, size)))
        {
            let _chain = Chain::new(&heap, size, total, true);
            // The records come on top.
            assert!((24 * MIB..33 * MIB + MIB / 2).contains(&resident()), "{size}: {}", resident());
            assert!(heap.held_bytes() <= 32 * MIB + MIB / 4);
        }
    });
}

#[test]
#[cfg_attr(emulated, ignore = "an emulator keeps its memory figures to itself")]
fn a_locked_page_strands_only_itself() {
    measured(|resident| {
        let heap = SnugAlloc::with_limit(24 * MIB);
        let size = if usize::BITS > 32 { 3 * MIB } else { 3 * MIB / 4 };
        // The second keeps their chunk mapped.
        let (block, _kept) = (Chain::new(&heap, size, 1, true), Chain::new(&heap, 100, 1, true));
        let (runs, locked, len) =
            (Chain::new(&heap, size, 18 * MIB, true), ptr::with_exposed_provenance(block.last + size / 3), 1);
        // SAFETY: the byte is in a live block.
        assert_eq!(unsafe { libc::mlock(locked, len) }, 0);
        drop((block, runs));
        // With no trim, so the idle pages have to make way.
        let large = Chain::new(&heap, 22 * MIB, 1, true);
        assert!(large.bytes > 0 && resident() < 25 * MIB, "{}", resident());
        drop(large);
        heap.trim();
        assert!(heap.held_bytes() <= 128 << 10 && resident() < MIB / 2, "{}", resident());
        let held = heap.held_bytes();
        // SAFETY: the call changes no memory.
        assert_eq!(unsafe { libc::munlock(locked, len) }, 0);
        assert!(heap.trim() > 0 && heap.held_bytes() < held && heap.check().is_ok());
    });
}

#[test]
#[cfg_attr(emulated, ignore = "an emulator keeps its memory figures to itself")]
fn dropped_allocators_leave_nothing_whichever_threads_used_them() {
    measured(|resident| {
        let ((give, take), (done, wait)) = (mpsc::channel::<Arc<SnugAlloc>>(), mpsc::channel());
        let work = |heap: &SnugAlloc| {
            drop([40, 3000, 100_000, MIB, 5 * MIB].map(|size| Chain::new(heap, size, size * 10, false)));
        };
        thread::spawn(move || take.iter().try_for_each(|heap| done.send((work(&heap), drop(heap)))));
        let job = |_| {
            let heap = Arc::new(SnugAlloc::new());
            give.send(Arc::clone(&heap)).unwrap();
            work(&heap);
            wait.recv().unwrap();
        };
        (0..3).for_each(job);
        let before = (status("VmSize:"), resident());
        (0..if HARDENED { 10 } else { 1000 }).for_each(job);
        assert!(status("VmSize:") <= before.0 && resident() <= before.1 + (64 << 10));
    });
}

#[test]
#[cfg_attr(emulated, ignore = "an emulator keeps its memory figures to itself")]
fn blocks_that_outlive_their_allocator_keep_their_pages_and_little_else() {
    measured(|resident| {
        let space = status("VmSize:");
        let blocks = [(); 100].map(|()| {
            let heap = SnugAlloc::new();
            let kept =
                [100, 200_000].map(|size| std::mem::ManuallyDrop::new(Chain::new(&heap, size, 1, true)).last);
            drop(Chain::new(&heap, 1000, 2 * MIB, true));
            kept
        });
        // SAFETY: the blocks were never freed.
        let is_whole = |&block: &usize| unsafe { *ptr::with_exposed_provenance::<u8>(block + 99) } == 1;
        assert!(blocks.as_flattened().iter().all(is_whole));
        assert!(
            resident() < 100 * (260 << 10) && status("VmSize:") < space + 100 * 2 * MIB,
            "{}",
            resident()
        );
    });
}

fn limit_address_space(bytes: usize) {
    let limit = libc::rlimit { rlim_cur: bytes as _, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: the pointer is to a limit.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &raw const limit) }, 0);
}

#[test]
#[cfg_attr(emulated, ignore = "an emulator keeps its memory figures to itself")]
fn most_of_a_limited_address_space_is_usable_in_any_one_size() {
    measured(|_| {
        let (heap, before) = (SnugAlloc::new(), status("VmSize:"));
        limit_address_space(before + 300 * MIB);
        let sizes = [129, 4097, 65_537, 131_073, MIB + 1, 4 * MIB, 4 * MIB + 1, 17 * MIB, 70 * MIB, 520];
        let usable = sizes.map(|size| Chain::new(&heap, size, usize::MAX, false).bytes / MIB);
        assert!(MmapHeap::new(400 * MIB).unwrap_err().to_string().contains("os error 12"));
        heap.trim();
        // An `MmapHeap` that did not unmap would not leave room for the next.
        (0..5).for_each(|_| _ = MmapHeap::new(200 * MIB).unwrap());
        assert!(usable.iter().all(|&usable| usable >= 240), "{usable:?}");
        heap.check().unwrap();
    });
}

/// Two blocks are live, so the second has a lead, and must move to an aligned place or lose the lead.
#[test]
#[cfg_attr(emulated, ignore = "an emulator keeps its memory figures to itself")]
#[cfg_attr(feature = "hardened", ignore = "it copies every block that grows")]
fn a_large_block_grows_in_any_room_that_holds_it_and_loses_no_address_space() {
    measured(|_| {
        let heap = SnugAlloc::new();
        heap.trim();
        let before = status("VmSize:");
        for room in (230..520).step_by(40) {
            limit_address_space(before + room * MIB);
            // SAFETY: each block is freed once, with its latest layout. The page is mapped over nothing.
            unsafe {
                let (first, block) = (heap.alloc(layout(5 * MIB, 8)), heap.alloc(layout(100 * MIB, 8)));
                let behind = block.add(101 * MIB).map_addr(|address| address / MIB * MIB).cast();
                let obstacle =
                    libc::mmap(behind, 1, libc::PROT_NONE, libc::MAP_PRIVATE | libc::MAP_ANON, -1, 0);
                let places = [0, 50 * MIB, 100 * MIB - 1];
                places.iter().for_each(|&at| block.add(at).write(7));
                let grown = heap.realloc(block, layout(100 * MIB, 8), 200 * MIB);
                assert!(!grown.is_null(), "{room}");
                assert_eq!(places.map(|at| grown.add(at).read()), [7; 3], "{room}");
                libc::munmap(obstacle, 1);
                heap.dealloc(grown, layout(200 * MIB, 8));
                heap.dealloc(first, layout(5 * MIB, 8));
            }
            heap.trim();
            assert!(status("VmSize:") < before + 4 * MIB, "{room}");
        }
    });
}

/// Both take address space for a moment: the one to probe the system, the other to move a block.
#[test]
#[cfg_attr(emulated, ignore = "an emulator keeps its memory figures to itself")]
#[cfg_attr(feature = "hardened", ignore = "it copies every block that grows")]
fn in_limited_address_space_one_threads_hopeless_requests_cost_another_nothing() {
    measured(|_| {
        let (heap, start, is_done) = (SnugAlloc::new(), Barrier::new(2), AtomicBool::new(false));
        // SAFETY: each block is freed once, with its latest layout.
        let grows = |from: usize, to: usize| unsafe {
            let block = heap.alloc(layout(from, 8));
            let grown = if block.is_null() { return false } else { heap.realloc(block, layout(from, 8), to) };
            let (last, size) = if grown.is_null() { (block, from) } else { (grown, to) };
            heap.dealloc(last, layout(size, 8));
            heap.trim();
            !grown.is_null()
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                _ = (use_lightly(&heap), start.wait(), start.wait());
                while !is_done.load(Relaxed) {
                    assert!(!grows(540 * MIB, 541 * MIB));
                }
                start.wait();
            });
            _ = (use_lightly(&heap), start.wait());
            let (_first, before) = (Chain::new(&heap, 5 * MIB, 1, false), status("VmSize:"));
            limit_address_space(before + 512 * MIB);
            start.wait();
            let refused = (0..2000).filter(|_| !grows(150 * MIB, 200 * MIB)).count();
            is_done.store(true, Relaxed);
            start.wait();
            assert_eq!(refused, 0);
        });
    });
}

#[test]
fn a_small_limit_need_not_be_whole_pages() {
    for limit in (30_000..140_000).step_by(2500) {
        let heap = SnugAlloc::with_limit(limit);
        let first = Chain::new(&heap, limit / 3, 1, false);
        let _behind = Chain::new(&heap, 2000, 1, false);
        drop(first);
        for size in (limit / 3 + 5000..limit).step_by(1000) {
            let _block = Chain::new(&heap, size, 1, false);
            assert!(heap.held_bytes() <= limit);
        }
    }
}

#[test]
#[cfg_attr(any(emulated, target_pointer_width = "32"), ignore = "needs 200 GiB of address space")]
fn a_hundred_thousand_large_blocks_take_few_mappings() {
    measured(|_| {
        let (heap, mut rng) = (SnugAlloc::new(), Rng(1));
        let mut size = |number: usize| {
            if number.is_multiple_of(4) { 4 * MIB + rng.below(MIB) } else { 130_000 + rng.below(MIB) }
        };
        let layouts: Vec<_> =
            (0..if HARDENED { 2000 } else { 120_000 }).map(|number| layout(size(number), 8)).collect();
        // SAFETY: each block is freed at most once, with its layout.
        unsafe {
            let blocks: Vec<_> = layouts.iter().map(|&layout| (heap.alloc(layout), layout)).collect();
            assert!(blocks.iter().all(|(block, _)| !block.is_null()));
            blocks.iter().step_by(8).for_each(|&(block, layout)| heap.dealloc(block, layout));
        }
        heap.trim();
        assert!(std::fs::read_to_string("/proc/self/maps").unwrap().lines().count() < 10_000);
    });
}

/// The limit leaves no room for a copy.
fn shrink_in_place(old: u64, new: u64) {
    let [old, new] = [old, new].map(|size| usize::try_from(size).unwrap());
    let heap = SnugAlloc::with_limit(old + MIB);
    // SAFETY: the block is live, with its latest layout.
    unsafe {
        let block = heap.alloc(layout(old, 8));
        assert!(!block.is_null(), "the system refused {old} bytes of address space");
        block.add(new - 1).write(7);
        assert_eq!((heap.realloc(block, layout(old, 8), new), block.add(new - 1).read()), (block, 7));
        heap.dealloc(block, layout(new, 8));
    }
}

#[test]
#[cfg_attr(any(emulated, target_pointer_width = "32"), ignore = "needs 5 GiB of address space")]
fn a_block_may_shrink_by_a_gibibyte() {
    shrink_in_place(5 << 30, (15 << 28) + 9);
}

#[test]
#[ignore = "needs a system that grants 20 GiB at once"]
fn a_block_may_shrink_by_more_than_a_canary_can_tell_of() {
    shrink_in_place(20 << 30, (15 << 30) + 9);
}

#[test]
#[cfg_attr(emulated, ignore = "an emulator keeps its memory figures to itself")]
fn zeroed_blocks_leave_fresh_pages_alone() {
    measured(|resident| {
        let heap = SnugAlloc::new();
        for size in [100_000, MIB, 64 * MIB].into_iter().skip(usize::from(HARDENED)) {
            // SAFETY: the size is not zero.
            (0..256 * MIB / size)
                .for_each(|_| assert!(!unsafe { heap.alloc_zeroed(layout(size, 8)) }.is_null()));
        }
        // Each block of an arena has a page with its header in it.
        assert!(resident() < 14 * MIB, "{}", resident());
    });
}

#[test]
#[cfg_attr(emulated, ignore = "an emulator keeps its memory figures to itself")]
fn small_programs_and_quiet_threads_stay_small() {
    measured(|resident| {
        let (heap, barrier) = (SnugAlloc::new(), Barrier::new(201));
        let little = || (1..40).map(|step| Chain::new(&heap, step * 8, 1, true)).collect::<Vec<_>>();
        let _own = little();
        assert!(resident() < MIB, "{}", resident());
        thread::scope(|scope| {
            (0..200).for_each(|_| _ = scope.spawn(|| (little(), barrier.wait(), barrier.wait()).1));
            barrier.wait();
            let resident = resident();
            barrier.wait();
            assert!(resident < 200 * if HARDENED { 110 << 10 } else { 80 << 10 }, "{resident}");
        });
    });
}

#[test]
fn a_waiter_leaves_the_processor_to_a_holder_that_is_not_running() {
    let (lock, barrier) = (Spin::INIT, Barrier::new(2));
    let busy = || {
        // SAFETY: a `timespec` is plain numbers, and the call writes only to it.
        let time = unsafe {
            let mut time: libc::timespec = std::mem::zeroed();
            libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &raw mut time);
            time
        };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    };
    thread::scope(|scope| {
        scope.spawn(|| lock.with(|| (barrier.wait(), thread::sleep(Duration::from_secs(1)))));
        barrier.wait();
        let before = busy();
        assert!(lock.with(busy) - before < Duration::from_millis(600));
    });
}
