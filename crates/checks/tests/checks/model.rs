//! Seeded sequences of operations against the shadow model, for every allocator and fit.

use crate::common::model::{FITS, run};
use crate::common::process::is_emulated;
use crate::common::{Bare, Locked};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use snugalloc::{Fit, MmapHeap, SnugAlloc, StaticHeap};

fn steps() -> impl Strategy<Value = Vec<u64>> {
    prop::collection::vec(any::<u64>(), 0..500)
}

fn fits() -> impl Strategy<Value = Vec<Fit>> {
    prop_oneof![Just(vec![Fit::Best]), prop::sample::subsequence(&FITS, 1..=4)]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: if is_emulated() { 10 } else { 40 }, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn heap_of_several_regions(steps in steps(), fits in fits(), lengths in prop::collection::vec(100..40_000usize, 1..5)) {
        run(&Bare::new(&lengths).heap, 4096, &fits, steps);
    }

    #[test]
    fn locked_heap(steps in steps(), fits in fits(), len in 100..300_000usize) {
        run(&Locked::new(len).heap, 8192, &fits, steps);
    }

    #[test]
    fn static_heap(steps in steps(), fits in fits()) {
        run(&StaticHeap::<8192>::new(), 512, &fits, steps);
    }

    #[test]
    fn mmap_heap(steps in steps(), fits in fits()) {
        run(&MmapHeap::lazy(2 << 20), 1 << 16, &fits, steps);
    }

    #[test]
    fn snug_alloc(steps in steps(), bits in 6..24u32) {
        // A hardened check reads all free memory.
        let (bits, count) = if crate::common::HARDENED { (bits.min(19), 100) } else { (bits, steps.len()) };
        run(&SnugAlloc::new(), 1 << bits, &[Fit::Best], steps.into_iter().take(count));
    }
}
