//! What a `Ring` gives, drained or dumped, beside the lines that the same calls make.

use super::{capture, dumps, essence};
use crate::read::trace::{Capture, Trace};
use snugalloc::inspect::{Recorder, Ring, TraceSink};
use std::alloc::{GlobalAlloc, Layout};
use std::cell::{Cell, RefCell};

thread_local! {
    static STEP: Cell<usize> = const { Cell::new(0) };
}

/// Gives addresses that depend only on the step, and that nobody uses. Every 29th request fails.
struct Addresses;

// SAFETY: no block is used, and the recorder only notes its address.
unsafe impl GlobalAlloc for Addresses {
    unsafe fn alloc(&self, _: Layout) -> *mut u8 {
        std::ptr::without_provenance_mut(if STEP.get() % 29 == 28 {
            0
        } else {
            0x2000_0000 + STEP.get() * 64
        })
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, _: usize) -> *mut u8 {
        // SAFETY: the layout is not empty.
        if STEP.get().is_multiple_of(2) { block } else { unsafe { self.alloc(layout) } }
    }
}

/// One of 40 stacks, of any depth, some of whose addresses have every bit.
fn callers(addresses: &mut [usize]) -> usize {
    let site = STEP.get() % 40;
    let address = |depth: usize| {
        if site % 8 == 7 { usize::MAX >> (depth % 2 * 30) } else { 0x800_0401 + depth * site * 24 }
    };
    addresses.iter_mut().enumerate().for_each(|(depth, it)| *it = address(depth));
    1 + site % 16
}

/// Makes 1,000 calls, and runs `between` after each.
fn work<S: TraceSink>(sink: S, mut between: impl FnMut(&S, usize)) -> Recorder<Addresses, S> {
    let (recorder, mut live) =
        (Recorder::with_callers(Addresses, sink, callers), [None::<(*mut u8, Layout)>; 7]);
    for step in 0..1000 {
        STEP.set(step);
        let (slot, layout) = (
            &mut live[step * step % 7],
            Layout::from_size_align(1 + step * 37 % 900, 1 << (step % 7)).unwrap(),
        );
        // SAFETY: the blocks are the recorder's, and are never used.
        *slot = unsafe {
            match (*slot, step % 3) {
                (None, _) => Some((recorder.alloc(layout), layout)).filter(|it| !it.0.is_null()),
                (Some((block, old)), 0) => {
                    let new = recorder.realloc(block, old, layout.size());
                    Some((if new.is_null() { block } else { new }, old))
                }
                (Some((block, old)), _) => (None, recorder.dealloc(block, old)).0,
            }
        };
        between(recorder.sink(), step);
    }
    recorder
}

fn as_text() -> String {
    let text = RefCell::new(String::new());
    work(|line: &str| text.borrow_mut().push_str(line), |_, _| {});
    text.into_inner()
}

/// The log of a ring that is drained after every `period` calls, and the calls that it lost.
fn drained<const N: usize>(period: usize) -> (String, usize) {
    let mut log = String::new();
    let recorder = work(Ring::<N>::new(), |ring, step| {
        if step % period == period - 1 {
            ring.drain().for_each(|line| log += &format!("12:00:01 INFO {line}"));
        }
    });
    (log, recorder.sink().lost())
}

fn stacks(trace: &Trace) -> Vec<Option<&Vec<u64>>> {
    (0..trace.operations.len()).map(|place| trace.stack_at(place).map(|stack| &trace.stacks[stack])).collect()
}

fn from_dump(bytes: &[u8]) -> Result<Trace, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Capture::load(file.path())
        .map(|mut capture| capture.runs.remove(0))
        .map_err(|failure| failure.to_string())
}

#[test]
fn a_drained_ring_gives_the_same_trace_as_lines_do_in_far_fewer_bytes() {
    let text = as_text();
    let expected = capture(&*text).unwrap().runs.remove(0);
    // The first has no room for most stacks in its table.
    for (log, lost) in [drained::<512>(1), drained::<4096>(100), drained::<200_000>(1000)] {
        let trace = capture(&*log).unwrap().runs.remove(0);
        assert_eq!((essence(&trace), stacks(&trace)), (essence(&expected), stacks(&expected)));
        assert_eq!((lost, trace.lost, trace.starts_late), (0, 0, false));
    }
    assert!(drained::<4096>(100).0.len() < text.len() / 4);
}

#[test]
fn the_ring_and_the_reader_count_the_same_calls_as_lost() {
    let (log, lost) = drained::<4096>(500);
    let read = capture(&*log).unwrap();
    let missed = read
        .remarks
        .warnings()
        .concat()
        .rsplit_once("Operations lost: ")
        .unwrap()
        .1
        .parse::<usize>()
        .unwrap();
    assert!(read.runs[0].starts_late && missed > 0 && read.runs[0].lost > 0);
    assert_eq!(missed + read.runs[0].lost as usize, lost);
}

#[test]
fn a_line_that_is_damaged_or_comes_twice_costs_only_its_own_calls() {
    let (log, _) = drained::<4096>(100);
    let line = log.lines().rev().nth(20).unwrap();
    let twice = capture(log.replace(line, &format!("{line}\r\n{line}"))).unwrap();
    assert_eq!((twice.runs.len(), twice.runs[0].operations.len()), (1, 1000));
    for damaged in [&line[..line.len() - 9], &line.replace("ring1:A", "ring1:B")] {
        let read = capture(log.replace(line, damaged)).unwrap();
        assert!((1..50).contains(&read.runs[0].lost) && read.remarks.warnings()[0].contains("damaged"));
    }
    assert_eq!(capture(log.repeat(2)).unwrap().runs.len(), 2);
    let newer = format!("#snugring2:AA~{:04x}\n", crate::read::ring::CRC.checksum(b"#snugring2:AA"));
    assert!(capture(newer).unwrap_err().contains("ring version 2 is newer"));
}

#[test]
fn a_drain_ends_though_its_loop_allocates() {
    let recorder = work(Ring::<4096>::new(), |_, _| {});
    // SAFETY: the size is not zero.
    let allocate = |_: &_| _ = unsafe { recorder.alloc(Layout::new::<u8>()) };
    assert!((10..100).contains(&recorder.sink().drain().inspect(allocate).take(100).count()));
    assert!(recorder.sink().drain().count() > 0 && recorder.sink().drain().count() == 0);
}

#[test]
fn a_dump_has_the_end_of_the_trace() {
    let recorder = work(Ring::<4096>::new(), |ring, _| ring.drain().for_each(drop));
    // SAFETY: the ring's fields come first and have no padding, and nobody writes them now.
    let ring =
        unsafe { std::slice::from_raw_parts(std::ptr::from_ref(recorder.sink()).cast::<u8>(), 132 + 4096) };
    let (dump, whole) =
        ([&b"\xff\xfesnugring"[..], &[0; 3000], ring].concat(), capture(as_text()).unwrap().runs.remove(0));
    let trace = from_dump(&dump).unwrap();
    assert!(trace.starts_late && *trace.lines().end() == 1000 && trace.operations.len() > 200);
    assert!(stacks(&whole).ends_with(&stacks(&trace)[20..]));
    assert!(from_dump(&dump[..5000]).unwrap_err().contains("the dump is short"));
    // No damage may make it panic.
    for place in (3010..dump.len()).filter(|place| *place < 3150 || place % 61 == 0) {
        let mut damaged = dump.clone();
        damaged[place] ^= 0x84;
        _ = from_dump(&damaged);
    }
}

#[test]
fn rings_of_version_1_open() {
    let trace = from_dump(&dumps::stored("device-plain")).unwrap();
    assert_eq!(
        (trace.lines(), trace.operations.last().unwrap().size(), trace.stacks.len()),
        (229..=413, 400, 5)
    );
    let trace = capture(include_str!("../../tests/version-1/drained.trace")).unwrap().runs.remove(0);
    assert_eq!(
        (trace.operations.len(), trace.peak, trace.stacks.len(), trace.starts_late),
        (101, 184, 2, false)
    );
}

#[test]
fn what_lies_around_a_ring_or_damages_its_end_loses_no_other_calls() {
    let sound = dumps::stored("device-plain");
    let (stale, log) = ([&sound[..], &sound[0x1084..0x1094]].concat(), "booting\n".repeat(600));
    for dump in [stale, [log.as_bytes(), &sound].concat(), [&[0x1f, 0x8b, 0], &sound[..]].concat()] {
        assert_eq!(from_dump(&dump).unwrap().lines(), 229..=413);
    }
    let mut damaged = sound.clone();
    damaged[0x1520..0x1530].fill(0);
    assert!((230..413).contains(from_dump(&damaged).unwrap().lines().end()));
    assert!(from_dump(&sound[..0x1000]).unwrap_err().contains("it has no ring"));
}
