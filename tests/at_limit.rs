//! A process that is about to run out of memory writes a profile. It needs a global allocator with a limit.
#![cfg(has_sampler)]

#[path = "common/process.rs"]
#[expect(dead_code, reason = "the other test programs use the rest")]
mod process;

use process::status;
use snugalloc::SnugAlloc;
use std::io::{Cursor, ErrorKind, Read};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;
use std::time::Duration;

const MIB: usize = 1 << 20;
const LIMIT: usize = 24 * MIB;

#[global_allocator]
static GLOBAL: SnugAlloc = SnugAlloc::with_limit(LIMIT);

/// A failure prints no backtrace: that would need more than the limit, and `std` then hangs.
fn alone(work: impl FnOnce()) {
    std::panic::set_hook(Box::new(|failure| eprintln!("{failure}")));
    process::alone(work);
}

fn try_block(size: usize) -> Option<Vec<u8>> {
    let mut block = Vec::new();
    block.try_reserve_exact(size).ok().map(|()| std::hint::black_box(block))
}

/// Fills `blocks` until it is full or memory has run out.
#[inline(never)]
fn leak_into(blocks: &mut Vec<Vec<u8>>, size: usize) {
    while blocks.len() < blocks.capacity()
        && let Some(block) = try_block(size)
    {
        blocks.push(block);
    }
}

/// Writes a profile into `room`, and tells its length.
fn write_into(room: &mut [u8]) -> std::io::Result<usize> {
    let mut file = Cursor::new(room);
    GLOBAL.write_profile(&mut file).map(|()| file.position() as usize)
}

fn names_the_leak(file: &[u8]) -> bool {
    let mut bytes = Vec::new();
    flate2::read::GzDecoder::new(file).read_to_end(&mut bytes).unwrap();
    let profile = snugalloc::profile::pprof::Profile::parse(&bytes).unwrap();
    assert!(!profile.sample.is_empty());
    profile.string_table.iter().any(|name| name.contains("leak_into"))
}

#[test]
fn with_no_byte_left_there_is_a_profile_and_then_the_limit_holds_again() {
    alone(|| {
        let (mut blocks, mut room) = (Vec::with_capacity(40_000), vec![0; MIB]);
        GLOBAL.start_profile(64 << 10).unwrap();
        [1000, 8].into_iter().for_each(|size| leak_into(&mut blocks, size));
        let (was_full, written) = (try_block(1000).is_none(), [(); 3].map(|()| write_into(&mut room)));
        let (is_full, held) = (try_block(100_000).is_none(), GLOBAL.held_bytes());
        drop(blocks);
        // A few pages may be left over that the writing shared with blocks which stay.
        assert!(was_full && is_full && held <= LIMIT + MIB / 8, "{was_full}, {is_full}, {held}");
        assert!(names_the_leak(&room[..written.map(Result::unwrap)[2]]));
        GLOBAL.check().unwrap();
    });
}

#[test]
fn meanwhile_other_threads_have_the_room_that_they_had_and_still_a_limit() {
    alone(|| {
        let (mut blocks, mut room, is_written) =
            (Vec::with_capacity(40_000), vec![0; MIB], AtomicBool::new(false));
        GLOBAL.start_profile(64 << 10).unwrap();
        leak_into(&mut blocks, 100_000);
        blocks.truncate(blocks.len() - 60);
        let outcome = thread::scope(|scope| {
            let other = scope.spawn(|| {
                // Each refusal takes every lock, so with no pause the writer would seldom get one.
                let rounds = (0..).map(|_| thread::sleep(Duration::from_millis(2)));
                let rounds = rounds.take_while(|()| !is_written.load(Relaxed));
                let served = rounds.map(|()| [5 * MIB, 500 * MIB].map(|size| try_block(size).is_some()));
                served.filter(|&served| served != [true, false]).last()
            });
            let written = write_into(&mut room);
            is_written.store(true, Relaxed);
            (other.join().unwrap(), written.is_ok())
        });
        drop(blocks);
        assert_eq!(outcome, (None, true));
    });
}

#[test]
fn the_holes_that_other_threads_count_on_are_made_up_for() {
    alone(|| {
        let (mut blocks, mut room, step) = (Vec::with_capacity(40_000), vec![0; MIB], AtomicUsize::new(0));
        GLOBAL.start_profile(64 << 10).unwrap();
        let started = std::sync::Barrier::new(3);
        let failures = thread::scope(|scope| {
            let other = scope.spawn(|| {
                started.wait();
                let steps = (0..).map(|_| (thread::sleep(Duration::from_millis(2)), step.load(Acquire)).1);
                let rounds = steps.skip_while(|&step| step == 0).take_while(|&step| step == 1);
                rounds.filter(|_| [(); 64].map(|()| try_block(2000)).contains(&None)).count()
            });
            let second = scope.spawn(|| {
                started.wait();
                while step.load(Acquire) == 0 {
                    thread::sleep(Duration::from_millis(2));
                }
                (0..2).all(|_| GLOBAL.write_profile(std::io::sink()).is_ok())
            });
            started.wait();
            leak_into(&mut blocks, 2000);
            blocks.iter_mut().step_by(8).take(512).for_each(|block| *block = Vec::new());
            step.store(1, Release);
            let written = write_into(&mut room).is_ok() && second.join().unwrap();
            step.store(2, Release);
            (other.join().unwrap(), written)
        });
        drop(blocks);
        assert_eq!(failures, (0, true));
    });
}

#[test]
#[cfg_attr(emulated, ignore = "an emulator keeps its limits to itself")]
fn with_little_address_space_there_is_a_profile_or_an_error() {
    alone(|| {
        let limit = |bytes: libc::rlim_t| {
            let limit = libc::rlimit { rlim_cur: bytes, rlim_max: libc::RLIM_INFINITY };
            // SAFETY: the pointer is to a limit.
            assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &raw const limit) }, 0);
        };
        let (mut blocks, mut room) = (Vec::with_capacity(1000), vec![0; MIB]);
        GLOBAL.start_profile(64 << 10).unwrap();
        leak_into(&mut blocks, 1000);
        let outcomes = [0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 2048].map(|spare: usize| {
            GLOBAL.trim();
            limit((status("VmSize:") + spare * MIB) as _);
            let written = write_into(&mut room);
            limit(libc::RLIM_INFINITY);
            written.map(|len| names_the_leak(&room[..len])).map_err(|error| error.kind())
        });
        assert_eq!([outcomes[0], outcomes[15]], [Err(ErrorKind::OutOfMemory), Ok(true)], "{outcomes:?}");
        assert!(outcomes[6..].iter().all(Result::is_ok), "{outcomes:?}");
    });
}
