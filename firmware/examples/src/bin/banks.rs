//! One heap over two separate banks of RAM, whose places come from the linker script.
#![no_std]
#![no_main]

use firmware::{board, work};
use snugalloc::{LockedHeap, lock::CriticalSection};

#[global_allocator]
static HEAP: LockedHeap<CriticalSection> = LockedHeap::new();

firmware::fail_on_panic!();

#[board::entry]
fn main() -> ! {
    // SAFETY: there is one heap.
    unsafe { firmware::add_banks(&HEAP) };
    let held = work::with_interrupts();
    semihosting::println!("{}", HEAP.stats());
    assert!(held > HEAP.stats().total_bytes * 3 / 4 && HEAP.check().is_ok() && HEAP.stats().free_blocks == 2);
    firmware::pass()
}
