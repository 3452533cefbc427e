//! What each thread does in one round. A pattern calls `meet` where it has the most blocks, so that all threads have
//! those at once, as they may on a machine with a processor for each.

use crate::rng::Rng;
use crate::worker::Worker;

/// What is expected of a pattern's counts.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// It repeats itself and shares no blocks, so threads have nothing in common.
    Steady,
    /// It shares no blocks, but takes memory from the system or from another arena, or does upkeep.
    Changing,
    /// It frees other threads' blocks.
    Sharing,
}

pub struct Pattern {
    pub name: &'static str,
    pub kind: Kind,
    /// The rounds before the counted ones.
    pub warm_up: usize,
    pub round: fn(&mut Worker),
}

const fn pattern(name: &'static str, kind: Kind, warm_up: usize, round: fn(&mut Worker)) -> Pattern {
    Pattern { name, kind, warm_up, round }
}

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

pub const ALL: &[Pattern] = &[
    pattern("churn, 8 B to 1 KiB", Kind::Steady, 16, |worker| churn(worker, 500, (8, KIB), 8)),
    pattern("churn, 1 to 32 KiB", Kind::Steady, 16, |worker| churn(worker, 50, (KIB, 32 * KIB), 8)),
    pattern("churn, 128 to 512 KiB", Kind::Steady, 16, |worker| churn(worker, 8, (129 * KIB, 512 * KIB), 8)),
    pattern("churn, aligned to 4 KiB", Kind::Steady, 16, |worker| {
        churn(worker, 50, (4 * KIB, 4 * KIB), 4 * KIB)
    }),
    pattern("batches, 64 B", Kind::Steady, 16, |worker| batch(worker, 4000, (64, 64))),
    pattern("batches, 1 to 16 KiB", Kind::Steady, 16, |worker| batch(worker, 200, (KIB, 16 * KIB))),
    pattern("batches, 5 MiB", Kind::Steady, 16, |worker| batch(worker, 2, (5 * MIB, 5 * MIB))),
    pattern("vectors that double to 40 KiB", Kind::Steady, 16, double),
    pattern("churn, 1 to 4 MiB", Kind::Changing, 4, |worker| churn(worker, 4, (MIB, 4 * MIB), 8)),
    pattern("a heap that grows", Kind::Changing, 1, fill),
    pattern("churn across an epoch's end", Kind::Changing, 8, |worker| {
        worker.pass_epoch();
        churn(worker, 500, (8, KIB), 8);
    }),
    pattern("frees by the next thread, 64 B", Kind::Sharing, 8, |worker| hand_over(worker, (64, 64))),
    pattern("frees by the next thread, 1 to 16 KiB", Kind::Sharing, 8, |worker| {
        hand_over(worker, (KIB, 16 * KIB))
    }),
];

/// Each power of two is about as likely as the next.
fn between(rng: &mut Rng, (least, most): (usize, usize)) -> usize {
    (least as f64 * (most as f64 / least as f64).powf(rng.below(1000) as f64 / 1000.0)) as usize
}

fn take(worker: &mut Worker, sizes: (usize, usize), align: usize) {
    let size = between(&mut worker.rng, sizes);
    worker.allocate(size, align);
}

fn free_any(worker: &mut Worker) {
    let place = worker.rng.below(worker.blocks.len());
    worker.free(place);
}

fn churn(worker: &mut Worker, live: usize, sizes: (usize, usize), align: usize) {
    (worker.blocks.len()..live).for_each(|_| take(worker, sizes, align));
    for _ in 0..500 {
        free_any(worker);
        take(worker, sizes, align);
    }
    worker.meet();
}

fn batch(worker: &mut Worker, count: usize, sizes: (usize, usize)) {
    (0..count).for_each(|_| take(worker, sizes, 8));
    worker.meet();
    (0..count).rev().for_each(|place| worker.free(place));
    worker.meet();
}

fn double(worker: &mut Worker) {
    for _ in 0..100 {
        worker.allocate(40 * KIB / 128, 8);
        (0..7).for_each(|_| worker.double_last());
        if worker.blocks.len() > 8 {
            free_any(worker);
        }
    }
    worker.meet();
}

fn fill(worker: &mut Worker) {
    (0..1000).for_each(|_| take(worker, (8, 4 * KIB), 8));
    worker.meet();
}

/// Every other thread allocates, and the next one frees. A thread that is alone does both.
fn hand_over(worker: &mut Worker, sizes: (usize, usize)) {
    if worker.number.is_multiple_of(2) {
        (0..500).for_each(|_| take(worker, sizes, 8));
    }
    worker.swap_blocks();
    (0..worker.blocks.len()).rev().for_each(|place| worker.free(place));
    worker.meet();
}
