//! Work for the global heap, in the main loop and in the timer's interrupt.

use crate::board;
use alloc::{collections::BTreeMap, format, string::String, vec::Vec};
use core::hint::black_box;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Only the interrupt writes it, so a load and a store do for an increment. Relaxed: it publishes nothing.
static TICKS: AtomicU32 = AtomicU32::new(0);

pub(crate) fn on_tick() {
    let (tick, mut sample) = (TICKS.load(Relaxed), Vec::new());
    if sample.try_reserve(1 + tick as usize % 24).is_ok() {
        sample.resize(sample.capacity(), tick);
        assert!(black_box(&sample).iter().all(|&word| word == tick));
        TICKS.store(tick + 1, Relaxed);
    }
}

/// Keeps a table of names and readings for `rounds` changes, and verifies each entry that it drops.
pub fn keep_a_table(rounds: u32) {
    let mut table: BTreeMap<String, Vec<u32>> = BTreeMap::new();
    for round in 0..rounds {
        let key = round * round % 17;
        let name = format!("sensor {key}");
        let readings = table.entry(name.clone()).or_default();
        readings.push(key * 1000 + readings.len() as u32);
        if readings.len() as u32 > key {
            assert!(
                table.remove(&name).is_some_and(|readings| readings.into_iter().eq(key * 1000..=key * 1001))
            );
        }
    }
}

/// Fills the heap, and gives the number of bytes that it held.
pub fn run_out_of_memory() -> usize {
    let mut blocks: [Vec<u8>; 64] = [const { Vec::new() }; 64];
    let count = blocks.iter_mut().map_while(|block| block.try_reserve_exact(250).ok()).count();
    assert!(count < black_box(&blocks).len(), "the heap never ran out");
    count * 250
}

/// Both kinds of work, while the timer's interrupt allocates too. Gives the bytes that the heap held.
pub fn with_interrupts() -> usize {
    board::start_timer();
    while TICKS.load(Relaxed) < 500 {
        keep_a_table(200);
    }
    let held = run_out_of_memory();
    keep_a_table(200);
    board::stop_timer();
    semihosting::println!("{} interrupts allocated; memory ran out after {held} bytes", TICKS.load(Relaxed));
    held
}
