//! Profiles of the global allocator. Each test has a process to itself.
#![cfg(has_sampler)]

use crate::common::layout;
use crate::common::process::alone;
use crate::{GLOBAL, allocate_a_little};
use snugalloc::SnugAlloc;
use snugalloc::profile::pprof::Profile;
use std::alloc::GlobalAlloc;
use std::hint::black_box;
use std::io::{ErrorKind, Read};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;

const MIB: i64 = 1 << 20;

fn message_in(file: &[u8]) -> Profile {
    let mut bytes = Vec::new();
    flate2::read::GzDecoder::new(file).read_to_end(&mut bytes).unwrap();
    Profile::parse(&bytes).unwrap()
}

/// Each stack's functions, innermost first, and its values.
struct Stacks(Vec<(Vec<String>, Vec<i64>)>);

impl Stacks {
    fn parse(file: &[u8]) -> Self {
        Self::in_message(&message_in(file))
    }

    fn in_message(profile: &Profile) -> Self {
        assert!(profile.mapping.iter().map(|mapping| mapping.id).eq(1..=profile.mapping.len() as u64));
        let names = |ids: &[u64]| {
            let lines = ids.iter().flat_map(|&id| &profile.location[id as usize - 1].line);
            let functions = lines.map(|line| &profile.function[line.function_id as usize - 1]);
            functions.map(|function| profile.string_table[function.name as usize].clone()).collect()
        };
        Stacks(
            profile.sample.iter().map(|sample| (names(&sample.location_id), sample.value.clone())).collect(),
        )
    }

    fn of(heap: &SnugAlloc) -> Self {
        let mut file = Vec::new();
        heap.write_profile(&mut file).unwrap();
        Self::parse(&file)
    }

    /// The blocks and bytes that were allocated under `function`, those that are live, and the bytes that they pin.
    fn under(&self, function: &str) -> [i64; 5] {
        let stacks = || self.0.iter().filter(|(names, _)| names.iter().any(|name| name.contains(function)));
        std::array::from_fn(|value| stacks().map(|(_, values)| values[value]).sum())
    }
}

/// Functions that differ in nothing but their names, and that the compiler keeps apart.
macro_rules! sites {
    ($($name:ident),*) => {$(
        #[inline(never)]
        fn $name<T>(work: impl FnOnce() -> T) -> T {
            let result = work();
            black_box(stringify!($name));
            result
        }
    )*};
}
sites!(first_site, second_site, third_site);

fn block(size: usize) -> Vec<u8> {
    black_box(Vec::with_capacity(size))
}

#[test]
fn at_one_byte_every_block_counts() {
    alone(|| {
        let (earlier, mut kept) = (block(100), Vec::with_capacity(2000));
        GLOBAL.start_profile(1).unwrap();
        drop(earlier);
        const SIZES: [usize; 5] = [1, 1000, 5000, 200_000, 5 << 20];
        for round in 0..20 {
            let blocks = first_site(|| SIZES.map(block));
            kept.extend(blocks.into_iter().filter(|_| round % 4 == 0));
        }
        kept.push(second_site(|| black_box(vec![0; 777])));
        third_site(|| kept[0].reserve_exact(3000));
        assert!(third_site(|| kept[0].try_reserve_exact(1 << 60)).is_err());
        let (stacks, sum) = (Stacks::of(&GLOBAL), SIZES.iter().sum::<usize>() as i64);
        assert_eq!(stacks.under("first_site")[..4], [100, 20 * sum, 24, 5 * sum - 1]);
        assert_eq!(stacks.under("second_site")[..4], [1, 777, 1, 777]);
        assert_eq!(stacks.under("third_site")[..4], [1, 3000, 1, 3000]);
        // Nor do those count that the first call allocated to find the names.
        for (names, _) in Stacks::of(&GLOBAL).0 {
            let is_ours =
                |name: &String| name.starts_with("snugalloc::hosted") || name.contains("__rust_alloc");
            assert!(
                names.len() > 3 && !names.iter().any(|it| is_ours(it) || it.contains("addr2line")),
                "{names:#?}"
            );
        }
    });
}

#[test]
fn a_raw_profile_gets_the_same_names_later() {
    alone(|| {
        GLOBAL.start_profile(1).unwrap();
        let (_kept, mut file) = (first_site(|| block(1000)), Vec::new());
        GLOBAL.stop_profile();
        GLOBAL.write_raw_profile(&mut file).unwrap();
        let raw = message_in(&file);
        assert!(raw.location.iter().flat_map(|it| &it.line).all(|it| it.line == 0));
        assert_eq!(Stacks::in_message(&raw).under("first_site")[3], 1000);
        let named = snugalloc::profile::Namer::default().name_saved(&raw).unwrap();
        assert_eq!(Stacks::in_message(&named).0, Stacks::of(&GLOBAL).0);
    });
}

#[test]
fn estimates_are_within_their_error() {
    alone(|| {
        const INTERVAL: i64 = 8 << 10;
        let mut kept = Vec::with_capacity(200_000);
        GLOBAL.start_profile(INTERVAL as usize).unwrap();
        for _ in 0..200_000 {
            kept.push(first_site(|| block(100)));
            second_site(|| block(3000));
        }
        // Many short threads, none of which comes to the mean distance.
        (0..500).for_each(|_| thread::spawn(|| drop(third_site(|| block(4000)))).join().unwrap());
        let stacks = Stacks::of(&GLOBAL);
        for (site, blocks, size, is_live) in
            [("first_site", 200_000, 100, 1), ("second_site", 200_000, 3000, 0), ("third_site", 500, 4000, 0)]
        {
            let (truth, error) =
                ([blocks, blocks * size], 6.0 * (INTERVAL as f64 / (blocks * size) as f64).sqrt());
            for (estimate, truth) in
                stacks.under(site).into_iter().zip([truth, truth.map(|it| it * is_live)].concat())
            {
                assert!(
                    (estimate - truth).abs() as f64 <= error * truth as f64,
                    "{site}: {estimate}, not {truth}"
                );
            }
        }
    });
}

#[test]
fn a_stopped_profile_stays_as_it_was_and_a_new_one_reaches_every_thread() {
    alone(|| {
        assert_eq!(GLOBAL.write_profile(Vec::new()).unwrap_err().kind(), ErrorKind::NotFound);
        assert_eq!(GLOBAL.start_profile(0).unwrap_err().kind(), ErrorKind::InvalidInput);
        let ((ask, asked), (give, given)) = (mpsc::channel(), mpsc::channel());
        thread::spawn(move || {
            for size in asked {
                (0..100).for_each(|_| drop(block(size)));
                give.send(first_site(|| block(size))).unwrap();
            }
        });
        let from_thread = |size: usize| (ask.send(size), given.recv().unwrap()).1;
        GLOBAL.start_profile(1 << 30).unwrap();
        assert_eq!(GLOBAL.start_profile(1).unwrap_err().kind(), ErrorKind::ResourceBusy);
        from_thread(10);
        for size in [20, 30] {
            GLOBAL.stop_profile();
            GLOBAL.start_profile(1).unwrap();
            let (kept, _) = (from_thread(size), drop(from_thread(1)));
            GLOBAL.stop_profile();
            drop((kept, from_thread(40)));
            assert_eq!(Stacks::of(&GLOBAL).under("first_site")[..4], [2, size as i64 + 1, 1, size as i64]);
        }
        assert_eq!(GLOBAL.write_profile(&mut [0; 10][..]).unwrap_err().kind(), ErrorKind::WriteZero);
    });
}

#[test]
fn the_peak_has_the_blocks_of_that_moment() {
    alone(|| {
        GLOBAL.start_profile(1).unwrap();
        drop(first_site(|| block(2 << 20)));
        let early = first_site(|| block(1 << 20));
        drop(second_site(|| block(50 << 20)));
        drop(early);
        let (_late, mut file) = (third_site(|| block(3 << 20)), Vec::new());
        GLOBAL.write_peak_profile(&mut file).unwrap();
        let live =
            |stacks: Stacks| ["first_site", "second_site", "third_site"].map(|site| stacks.under(site)[3]);
        assert_eq!(
            [live(Stacks::parse(&file)), live(Stacks::of(&GLOBAL))],
            [[MIB, 50 * MIB, 0], [0, 0, 3 * MIB]]
        );
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator keeps resident sizes to itself")]
fn the_survivors_are_named_and_not_the_largest_site() {
    alone(|| {
        for (size, interval) in [(200, 1), (200, 16 << 10), (1500, 16 << 10)] {
            let (heap, count) = (SnugAlloc::new(), (16 << 20) / size);
            heap.start_profile(interval).unwrap();
            // SAFETY: each block is written within its size, and freed once.
            unsafe {
                let new = || {
                    let block = heap.alloc(layout(size, 8));
                    block.write_bytes(1, size);
                    block
                };
                (0..count).for_each(|_| _ = first_site(new));
                let all: Vec<_> = (0..count)
                    .map(|it| if it % 16 == 0 { second_site(new) } else { third_site(new) })
                    .collect();
                (0..count).filter(|it| it % 16 != 0).for_each(|it| heap.dealloc(all[it], layout(size, 8)));
            }
            // Whole slabs first, and then split ones.
            for _ in 0..2 {
                let (stacks, pinned) =
                    (Stacks::of(&heap), heap.stats().resident().unwrap().pinned_bytes as i64);
                let [dense, sparse] = ["first_site", "second_site"].map(|site| stacks.under(site)[4]);
                let is_right =
                    pinned > MIB && dense < pinned / 10 && (pinned * 85 / 100..=pinned).contains(&sparse);
                assert!(is_right, "{size}, {interval}: {dense} and {sparse} of {pinned}");
                heap.trim();
            }
        }
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator cannot fork a process that has threads")]
fn sampling_goes_on_through_panics_forks_and_restarts() {
    alone(|| {
        std::panic::set_hook(Box::new(|_| drop(std::backtrace::Backtrace::force_capture())));
        let panic = || assert!(std::panic::catch_unwind(|| panic!("{:?}", block(100))).is_err());
        let restart = || (GLOBAL.stop_profile(), GLOBAL.start_profile(1).unwrap(), allocate_a_little()).2;
        crate::fork::fork_among(&[&allocate_a_little, &panic, &restart], || {
            _ = GLOBAL.start_profile(1);
            (0..100).all(|size| block(size).capacity() == size)
        });
        drop(std::panic::take_hook());
        GLOBAL.check().unwrap();
    });
}

#[test]
fn blocks_that_cross_threads_leave_nothing_live() {
    alone(|| {
        GLOBAL.start_profile(256).unwrap();
        let ((give, given), is_over) = (mpsc::sync_channel::<Vec<u8>>(64), AtomicBool::new(false));
        thread::scope(|scope| {
            for step in [1, 37] {
                let give = give.clone();
                scope.spawn(move || {
                    (1..10_000).for_each(|it| give.send(first_site(|| block(it * step % 3000))).unwrap())
                });
            }
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    black_box(GLOBAL.stats());
                    thread::sleep(std::time::Duration::from_millis(5));
                }
            });
            drop(give);
            given.into_iter().for_each(|mut block| second_site(|| block.reserve_exact(2000)));
            is_over.store(true, Relaxed);
        });
        let stacks = Stacks::of(&GLOBAL);
        for [_, allocated, blocks, bytes, _] in ["first_site", "second_site"].map(|site| stacks.under(site)) {
            assert!(allocated > 20 * MIB && (blocks, bytes) == (0, 0), "{allocated} {blocks} {bytes}");
        }
    });
}
