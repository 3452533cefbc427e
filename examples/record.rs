//! Records a small sensor logger into `sensor.trace`. `samples/` has a copy.
//!
//! ```sh
//! cargo run --example record
//! ```

use snugalloc::StaticHeap;
use snugalloc::inspect::{Recorder, TraceFile};
use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;

#[global_allocator]
static HEAP: Recorder<StaticHeap<16384>, TraceFile> =
    Recorder::new(StaticHeap::new(), TraceFile::new("sensor.trace"));

fn main() {
    let mut history: BTreeMap<u32, Vec<u16>> = BTreeMap::new();
    let mut outbox: VecDeque<String> = VecDeque::new();
    for tick in 1..=400_u32 {
        let (sensor, reading) = (tick * tick % 13, (tick * 7919 % 4096) as u16);
        let readings = history.entry(sensor).or_default();
        readings.push(reading);
        if readings.len() > 4 + 3 * sensor as usize {
            let mut report = format!("sensor {sensor}:");
            history
                .remove(&sensor)
                .into_iter()
                .flatten()
                .for_each(|reading| _ = write!(report, " {reading}"));
            outbox.push_back(report);
        }
        if tick % 100 == 0 {
            let packet: Vec<u8> = outbox.drain(..outbox.len() * 3 / 4).flat_map(String::into_bytes).collect();
            std::hint::black_box(packet);
        }
    }
    // The last reports are never sent, and `snug play` lists them.
    std::mem::forget(outbox);
}
