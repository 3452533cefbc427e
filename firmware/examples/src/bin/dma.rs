//! A heap in a section that is not zeroed at start, and a second one in the only bank that a DMA engine can reach.
#![no_std]
#![no_main]

use allocator_api2::boxed::Box;
use core::mem::MaybeUninit;
use core::ops::Range;
use firmware::{board, work};
use snugalloc::{LockedHeap, lock::CriticalSection};

/// Only the memory goes in the section. A heap's own value must be initialised, like any other static.
#[unsafe(link_section = ".uninit.heap")]
static mut MEMORY: MaybeUninit<[u8; 8192]> = MaybeUninit::uninit();

#[global_allocator]
static HEAP: LockedHeap<CriticalSection> = LockedHeap::new();

/// A bank has a heap to itself, so a buffer chooses its bank by its heap.
static DMA_HEAP: LockedHeap<CriticalSection> = LockedHeap::new();

/// It has whole cache lines, so that it shares none with another block.
#[repr(align(32))]
struct Packet([u8; 256]);

unsafe extern "C" {
    static _bank2_start: u8;
    static _bank2_end: u8;
    static __sbss: u8;
    static __ebss: u8;
}

firmware::fail_on_panic!();

#[board::entry]
fn main() -> ! {
    let memory = (&raw mut MEMORY).cast::<u8>();
    let bank: Range<usize> = (&raw const _bank2_start).addr()..(&raw const _bank2_end).addr();
    // SAFETY: nothing else uses the array or the bank.
    unsafe {
        // An emulator's RAM starts as zeros. A device's does not.
        memory.write_bytes(0xa5, 8192);
        HEAP.add_region(memory, 8192).expect("the array is usable");
        DMA_HEAP
            .add_region(core::ptr::with_exposed_provenance_mut(bank.start), bank.len())
            .expect("the bank is usable");
    }
    assert!(!((&raw const __sbss).addr()..(&raw const __ebss).addr()).contains(&memory.addr()));

    let packet = Box::new_in(Packet([7; 256]), &DMA_HEAP);
    let address = packet.0.as_ptr().addr();
    assert!(bank.contains(&address) && address.is_multiple_of(32));

    assert!(work::with_interrupts() > 6000 && HEAP.check().is_ok() && packet.0 == [7; 256]);
    semihosting::println!("{}", HEAP.failures());
    assert!(HEAP.failures().count > 0 && DMA_HEAP.failures().count == 0);
    firmware::pass()
}
