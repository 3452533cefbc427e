//! The suites for allocators over a fixed region.

use crate::arenas::{Arena, Dlmalloc, LinkedList, Rlsf, Snug, Talc, play, slots_for};
use crate::rng::Rng;
use crate::table::Table;
use crate::trace::{Op, Trace};
use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;
use std::time::Instant;

const REGION: usize = 64 << 20;
type BigRlsf = Rlsf<26, 16>;

/// Memory that has been written, so that no page fault is timed.
struct Region(Vec<u8>);

impl Region {
    fn new(len: usize) -> Self {
        Region(vec![0xa5; len + 4096])
    }

    fn start(&mut self) -> NonNull<u8> {
        let padding = self.0.as_ptr().align_offset(4096);
        NonNull::from(&mut self.0[padding..]).cast()
    }

    /// The seconds that the operations from number `timed` on take in `len` bytes, if those are enough.
    fn replay<A: Arena>(&mut self, trace: &Trace, len: usize, timed: usize) -> Option<f64> {
        assert!(len + 4096 <= self.0.len());
        // SAFETY: the region is the arena's until this returns, and the operations come in order.
        unsafe {
            let (mut arena, mut slots) = (A::over(self.start(), len)?, slots_for(trace));
            let mut run = |ops: &[Op]| {
                let start = Instant::now();
                ops.iter()
                    .try_for_each(|&op| play(&mut *arena, op, &mut slots))
                    .map(|()| start.elapsed().as_secs_f64())
            };
            run(&trace.ops[..timed]).and_then(|_| run(&trace.ops[timed..]))
        }
    }

    fn least<A: Arena>(&mut self, trace: &Trace) -> f64 {
        let (mut low, mut high) = (trace.peak / 16 * 16 - 16, (trace.peak * 6 + 8192).min(REGION) / 16 * 16);
        while high - low > (high / 2000).max(16) {
            let middle = (low + high) / 32 * 16;
            *(if self.replay::<A>(trace, middle, 0).is_some() { &mut high } else { &mut low }) = middle;
        }
        (high + size_of::<A>()) as f64
    }

    fn nanoseconds<A: Arena>(&mut self, trace: &Trace, timed: usize) -> f64 {
        let (count, len) = (trace.ops.len() - timed, self.0.len() - 4096);
        let replays = (300_000 / count).max(1);
        let seconds: f64 = (0..replays)
            .map(|_| self.replay::<A>(trace, len, timed).expect("the region is large enough"))
            .sum();
        seconds * 1e9 / (replays * count) as f64
    }

    /// Each operation's least time in five replays, which leaves out interrupts; in rising order.
    fn latencies<A: Arena>(&mut self, trace: &Trace) -> Vec<f64> {
        let mut least = vec![f64::INFINITY; trace.ops.len()];
        for _ in 0..5 {
            // SAFETY: the region is this arena's alone until the round ends, and the operations come in order.
            unsafe {
                let (mut arena, mut slots) =
                    (A::over(self.start(), REGION).expect("a large region"), slots_for(trace));
                for (&op, least) in trace.ops.iter().zip(&mut least) {
                    let start = Instant::now();
                    play(&mut *arena, op, &mut slots).expect("the region is large enough");
                    *least = least.min(start.elapsed().as_nanos() as f64);
                }
            }
        }
        let mut times: Vec<f64> = least
            .into_iter()
            .zip(&trace.ops)
            .filter(|(_, op)| !matches!(op, Op::Resize { .. }))
            .map(|it| it.0)
            .collect();
        times.sort_by(f64::total_cmp);
        times
    }
}

/// Each column's best in interleaved rounds.
fn best_of<const N: usize>(rounds: usize, mut round: impl FnMut() -> [f64; N]) -> [f64; N] {
    (0..rounds).fold([f64::INFINITY; N], |best, _| {
        let figures = round();
        std::array::from_fn(|column| best[column].min(figures[column]))
    })
}

pub fn space() {
    let (mut region, mut table) =
        (Region::new(REGION), Table::new(&["snugalloc", "talc", "rlsf", "dlmalloc", "linked list"]));
    for trace in &Trace::all() {
        let rlsf = if trace.peak < 16 << 10 {
            region.least::<Rlsf<11, 4>>(trace)
        } else {
            region.least::<Rlsf<22, 16>>(trace)
        };
        // Its cost grows with the number of holes.
        let list = if trace.slots < 30_000 { region.least::<LinkedList>(trace) } else { f64::NAN };
        table.add(
            &trace.name,
            [
                region.least::<Snug>(trace),
                region.least::<Talc>(trace),
                rlsf,
                region.least::<Dlmalloc>(trace),
                list,
            ],
        );
    }
    table.print("Least bytes", 0);
}

const FAST: [&str; 4] = ["snugalloc", "talc", "rlsf", "dlmalloc"];

fn race<R: Arena>(region: &mut Region, trace: &Trace, timed: usize, rounds: usize) -> [f64; 4] {
    let times = [
        Region::nanoseconds::<Snug>,
        Region::nanoseconds::<Talc>,
        Region::nanoseconds::<R>,
        Region::nanoseconds::<Dlmalloc>,
    ];
    best_of(rounds, || times.map(|time| time(region, trace, timed)))
}

pub fn speed() {
    let (mut region, mut table) = (Region::new(REGION), Table::new(&FAST));
    Trace::all()
        .iter()
        .for_each(|trace| table.add(&trace.name, race::<Rlsf<22, 16>>(&mut region, trace, 0, 15)));
    table.print("ns an operation", 1);
}

/// The same traces with every alignment raised, as C's `malloc` raises it to 16.
pub fn aligned() {
    let mut region = Region::new(REGION);
    for least in [16, 32, 64] {
        let mut table = Table::new(&FAST);
        for mut trace in Trace::all() {
            trace.ops.iter_mut().for_each(|op| op.align_to(least));
            table.add(&trace.name, race::<Rlsf<22, 16>>(&mut region, &trace, 0, 15));
        }
        table.print(&format!("ns an operation, aligned to {least}"), 1);
    }
}

pub fn holes() {
    let (mut region, mut table) = (Region::new(1 << 30), Table::new(&FAST));
    let counts = [1000, 10_000, 100_000, 1_000_000];
    let cases = counts.map(|count| (count, 16..512, 8)).into_iter().chain([(1_000_000, 16..512, 256)]);
    // The last is beyond the lists, even of this heap.
    let large = [(1000, 40_000..90_000, 8), (10_000, 40_000..90_000, 8), (3000, 170_000..400_000, 8)];
    for (count, sizes, align) in cases.chain(large) {
        let (trace, timed) = Trace::among_holes(count, sizes.clone(), align);
        table.add(
            format!("{count} holes of {} to {} bytes, alignment {align}", sizes.start, sizes.end),
            race::<BigRlsf>(&mut region, &trace, timed, 3),
        );
    }
    table.print("ns an operation", 0);
}

pub fn latency() {
    let (mut region, columns) = (Region::new(REGION), ["snugalloc", "rlsf"]);
    let (mut nearly_all, mut all) = (Table::new(&columns), Table::new(&columns));
    for trace in Trace::all()
        .iter()
        .filter(|trace| ["lua", "regex", "tiny-settings", "random-30000x600"].contains(&&*trace.name))
    {
        let times = [region.latencies::<Snug>(trace), region.latencies::<Rlsf<22, 16>>(trace)];
        nearly_all.add(&trace.name, times.iter().map(|times| times[times.len() * 999 / 1000]));
        all.add(&trace.name, times.iter().map(|times| times[times.len() - 1]));
    }
    nearly_all.print("99.9th percentile, ns", 0);
    all.print("Maximum, ns", 0);
}

/// The nanoseconds of wall-clock time for each call, while `threads` make them.
fn contend(heap: &(impl GlobalAlloc + Sync), threads: u64) -> f64 {
    const STEPS: u64 = 1_000_000;
    let work = |seed: u64| {
        let (mut rng, mut live) = (Rng(seed), [None; 500]);
        for step in 0..STEPS / threads + 500 {
            let layout = Layout::from_size_align(rng.size(300), 8).expect("a small size");
            let (slot, is_last) = (&mut live[step as usize * 7 % 500], step >= STEPS / threads);
            // SAFETY: each block is freed once, with its layout.
            unsafe {
                let new =
                    (!is_last).then(|| (NonNull::new(heap.alloc(layout)).expect("there is room"), layout));
                std::mem::replace(slot, new).inspect(|&(block, layout)| heap.dealloc(block.as_ptr(), layout));
            }
        }
    };
    let start = Instant::now();
    std::thread::scope(|scope| (0..threads).for_each(|seed| _ = scope.spawn(move || work(seed))));
    start.elapsed().as_secs_f64() * 1e9 / (2 * STEPS) as f64
}

pub fn locked() {
    let mut regions = [Region::new(REGION), Region::new(REGION)];
    let ours: snugalloc::LockedHeap = snugalloc::LockedHeap::new();
    let theirs = talc::TalcLock::<spin::Mutex<()>, _>::new(talc::source::Manual);
    // SAFETY: each region is its heap's, and outlives it.
    unsafe {
        ours.add_region(regions[0].start().as_ptr(), REGION).expect("a large region");
        theirs.lock().claim(regions[1].start().as_ptr(), REGION).expect("a large region");
    }
    let mut table = Table::new(&["snugalloc", "talc"]);
    [1, 2, 8].into_iter().for_each(|threads| {
        table.add(threads, best_of(5, || [contend(&ours, threads), contend(&theirs, threads)]))
    });
    table.print("ns a call, by threads", 1);
}
