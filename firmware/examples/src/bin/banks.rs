//! One heap over two separate banks of RAM, whose places come from the linker script.
#![no_std]
#![no_main]

use firmware::{board, work};
use snugalloc::{LockedHeap, lock::CriticalSection};

#[global_allocator]
static HEAP: LockedHeap<CriticalSection> = LockedHeap::new();

unsafe extern "C" {
    static _bank1_start: u8;
    static _bank1_end: u8;
    static _bank2_start: u8;
    static _bank2_end: u8;
}

firmware::fail_on_panic!();

#[board::entry]
fn main() -> ! {
    for (start, end) in
        [(&raw const _bank1_start, &raw const _bank1_end), (&raw const _bank2_start, &raw const _bank2_end)]
    {
        // The symbol gives only an address: a pointer to it could reach no more than its one byte.
        let bank = core::ptr::with_exposed_provenance_mut(start.addr());
        // SAFETY: the linker script puts nothing else in the banks.
        unsafe { HEAP.add_region(bank, end.addr() - start.addr()) }.expect("each bank is usable");
    }
    let held = work::with_interrupts();
    semihosting::println!("{}", HEAP.stats());
    assert!(held > HEAP.stats().total_bytes * 3 / 4 && HEAP.check().is_ok() && HEAP.stats().free_blocks == 2);
    firmware::pass()
}
