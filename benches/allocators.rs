//! snugalloc's allocators beside the system's malloc. `compare/` has the other peers.

use criterion::{BenchmarkId, Criterion};
use snugalloc::{MmapHeap, SnugAlloc};
use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::time::Duration;

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, 8).expect("a small size")
}

/// A live block, freed on drop.
struct Owned<'heap, A: GlobalAlloc>(&'heap A, *mut u8, usize);

impl<'heap, A: GlobalAlloc> Owned<'heap, A> {
    fn new(heap: &'heap A, size: usize) -> Self {
        // SAFETY: no caller gives a size of zero.
        let block = black_box(unsafe { heap.alloc(layout(size)) });
        assert!(!block.is_null());
        Owned(heap, block, size)
    }

    fn resize(&mut self, size: usize) {
        // SAFETY: the block is live and has this layout.
        (self.1, self.2) = (black_box(unsafe { self.0.realloc(self.1, layout(self.2), size) }), size);
        assert!(!self.1.is_null());
    }
}

impl<A: GlobalAlloc> Drop for Owned<'_, A> {
    fn drop(&mut self) {
        // SAFETY: the block is live and has this layout.
        unsafe { self.0.dealloc(self.1, layout(self.2)) };
    }
}

/// A number below `bound` that looks random.
fn scatter(step: usize, bound: usize) -> usize {
    ((step as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 33) as usize % bound
}

fn small(heap: &impl GlobalAlloc) {
    black_box(std::array::from_fn::<_, 100, _>(|_| Owned::new(heap, 32)));
}

fn mixed(heap: &impl GlobalAlloc, steps: usize) {
    let mut live: [_; 256] = std::array::from_fn(|_| None);
    for step in 0..steps {
        live[scatter(step * step, 256)] = Some(Owned::new(heap, 1 + scatter(step, 16 << (step % 9))));
    }
}

fn realloc(heap: &impl GlobalAlloc) {
    let mut buffers = [Owned::new(heap, 8), Owned::new(heap, 8)];
    (1..1000).for_each(|step| buffers[step % 2].resize(step * 100));
}

fn threads(heap: &(impl GlobalAlloc + Sync)) {
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(|| mixed(heap, 50_000))));
}

fn measure<A: GlobalAlloc + Sync>(criterion: &mut Criterion, name: &str, heap: &A) {
    let jobs = [
        ("small", small as fn(&A)),
        ("mixed", |heap| mixed(heap, 5000)),
        ("realloc", realloc),
        ("threads", threads),
    ];
    for (job, run) in jobs {
        criterion.benchmark_group(job).bench_function(name, |bencher| bencher.iter(|| run(heap)));
    }
    let mut group = criterion.benchmark_group("holes");
    for holes in [100, 10_000, 1_000_000] {
        let mut blocks: Vec<_> =
            (0..2 * holes).map(|step| Some(Owned::new(heap, 16 + scatter(step, 400)))).collect();
        blocks.iter_mut().step_by(2).for_each(|block| *block = None);
        group.bench_function(BenchmarkId::new(name, holes), |bencher| bencher.iter(|| mixed(heap, 5000)));
    }
}

fn main() {
    let (warm_up, time) = (Duration::from_millis(500), Duration::from_secs(2));
    let criterion = Criterion::default().warm_up_time(warm_up).measurement_time(time).sample_size(30);
    let criterion = &mut criterion.configure_from_args();
    measure(criterion, "system", &System);
    measure(criterion, "SnugAlloc", &SnugAlloc::new());
    measure(criterion, "MmapHeap", &MmapHeap::lazy(512 << 20));
}
