//! Leaks, fragments its heap and runs out, and logs its trace among its messages, for `snug play --elf`.
#![no_std]
#![no_main]

extern crate alloc;

use alloc::{boxed::Box, format, vec, vec::Vec};
use core::hint::black_box;
use firmware::{board, stack};
use semihosting::{print, println};
use snugalloc::{StaticHeap, inspect::Recorder, lock::CriticalSection};

#[global_allocator]
static HEAP: Recorder<StaticHeap<4096, CriticalSection>, fn(&str), CriticalSection> = Recorder::with_callers(
    StaticHeap::new(),
    |line| print!("\x1b[2mTRACE\x1b[0m heap: {line}"),
    stack::callers,
);

firmware::fail_on_panic!();

fn log_event(number: u32) {
    let text = format!("event {number}"); // Leaks.
    println!("INFO {}", text.leak());
}

fn open_session() -> Box<[u8; 24]> {
    black_box(Box::new([0; 24])) // Pins.
}

fn receive_update() -> Option<Vec<u8>> {
    let mut image = Vec::new();
    image.try_reserve_exact(2400).ok()?; // Fails.
    Some(black_box(image))
}

#[board::entry]
fn main() -> ! {
    print!("Starting... ");
    (0..5).for_each(log_event);
    let handshake = black_box(vec![0_u8; 1800]);
    let session = open_session();
    drop(handshake);
    assert!(receive_update().is_none());
    println!("WARN no memory for the update");
    drop(session);
    firmware::pass()
}
