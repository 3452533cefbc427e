//! `Vec`, `String` and `BTreeMap` on an 8 KiB heap that an interrupt handler uses too.
#![no_std]
#![no_main]

use firmware::{board, work};
use snugalloc::{StaticHeap, lock::CriticalSection};

#[global_allocator]
static HEAP: StaticHeap<8192, CriticalSection> = StaticHeap::new();

firmware::fail_on_panic!();

#[board::entry]
fn main() -> ! {
    assert!(work::with_interrupts() >= 7500);
    semihosting::println!("{}", HEAP.stats());
    assert!(HEAP.check().is_ok() && HEAP.used_bytes() == 0);
    firmware::pass()
}
