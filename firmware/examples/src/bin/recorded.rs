//! Sends a trace and then a snapshot to the host. `HEAP_BYTES`, at build time, sets the heap's size.
#![no_std]
#![no_main]

extern crate alloc;

use alloc::{boxed::Box, vec::Vec};
use core::fmt;
use firmware::{board, work};
use semihosting::print;
use snugalloc::{StaticHeap, inspect::Recorder, lock::CriticalSection};

const BYTES: usize = match option_env!("HEAP_BYTES") {
    None => 8192,
    Some(digits) => match usize::from_str_radix(digits, 10) {
        Ok(bytes) => bytes,
        Err(_) => panic!("HEAP_BYTES is not a number"),
    },
};

#[global_allocator]
static HEAP: Recorder<StaticHeap<BYTES, CriticalSection>, fn(&str), CriticalSection> =
    Recorder::marked(StaticHeap::new(), |line| print!("{line}"));

#[repr(align(64))]
struct DmaBuffer([u8; 64]);

struct Host;

impl fmt::Write for Host {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        print!("{text}");
        Ok(())
    }
}

firmware::fail_on_panic!();

#[board::entry]
fn main() -> ! {
    let buffers: Vec<Box<DmaBuffer>> = (0..3).map(|fill| Box::new(DmaBuffer([fill; 64]))).collect();
    work::keep_a_table(400);
    assert!(core::hint::black_box(&buffers)[2].0 == [2; 64] && HEAP.inner().write_json(&mut Host).is_ok());
    firmware::pass()
}
