//! A whole program in 8 KiB: it runs out of memory, survives, and draws its heap.

use snugalloc::{MapError, StaticHeap};
use std::collections::BTreeMap;

#[global_allocator]
static HEAP: StaticHeap<8192> = StaticHeap::new();

fn main() -> Result<(), MapError> {
    let mut readings: BTreeMap<u8, Vec<u16>> =
        (1..=8).map(|sensor| (sensor, vec![0; 40 * usize::from(sensor)])).collect();
    readings.retain(|sensor, _| sensor % 3 != 0);

    if let Err(error) = Vec::<u8>::new().try_reserve(5000) {
        println!("5000 bytes: {error}\n");
    }
    print!("{}", HEAP.snapshot()?.picture().for_stdout());
    Ok(())
}
