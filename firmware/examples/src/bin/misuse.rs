//! A double free reaches the panic handler with the lock open, so the handler may allocate.
#![no_std]
#![no_main]

extern crate alloc;

use firmware::board;
use snugalloc::{StaticHeap, lock::CriticalSection};

#[global_allocator]
static HEAP: StaticHeap<1024, CriticalSection> = StaticHeap::new();

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    let message = alloc::format!("{}", info.message());
    semihosting::println!("{message}");
    if message.contains("double free at 0x") && board::interrupts_are_on() {
        firmware::pass()
    }
    semihosting::process::exit(1)
}

#[board::entry]
fn main() -> ! {
    board::start_timer();
    let block = HEAP.c_malloc(100).expect("the heap is empty").as_ptr();
    // SAFETY: none: the second free must panic.
    (0..2).for_each(|_| unsafe { HEAP.c_free(block) });
    semihosting::process::exit(1)
}
