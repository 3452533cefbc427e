//! Any sequence of operations against the tests' shadow model. The first two bytes choose the allocator.
#![no_main]

#[path = "../../tests/common/mod.rs"]
mod common;

use common::model::{FITS, run};
use common::{Bare, Locked};
use snugalloc::{Fit, SnugAlloc, StaticHeap};

/// It is used again and again, because each value keeps some address space for good.
static SNUG: SnugAlloc = SnugAlloc::new();

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [kind, scale, steps @ ..] = bytes else { return };
    let (scale, steps) =
        (usize::from(*scale), steps.as_chunks().0.iter().map(|step| u64::from_le_bytes(*step)));
    match kind % 4 {
        0 => run(&Bare::new(&[120 + scale, 200 + scale * 61, 5000]).heap, 2048, &FITS, steps),
        1 => run(&Locked::new(120 + scale * scale * 9).heap, 1 << 15, &FITS, steps),
        2 => run(&StaticHeap::<8192>::new(), 1024, &[Fit::Best], steps),
        _ => run(&SNUG, 1 << (8 + scale % 16), &[Fit::Best], steps.take(100)),
    }
});
