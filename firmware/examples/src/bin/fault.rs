//! Overruns a block and dies of a hard fault, for `snug view --elf` to find the cause in a dump of RAM. It also records
//! into a ring.
#![no_std]
#![no_main]

extern crate alloc;

use alloc::{boxed::Box, vec, vec::Vec};
use core::hint::black_box;
use firmware::{board, stack};
use semihosting::print;
use snugalloc::inspect::{Recorder, Ring};
use snugalloc::{LockedHeap, StaticHeap, lock::CriticalSection};

#[global_allocator]
static HEAP: Recorder<StaticHeap<4096, CriticalSection>, Ring<2048, CriticalSection>, CriticalSection> =
    Recorder::with_callers(StaticHeap::new(), Ring::new(), stack::callers);
static BANKS: LockedHeap<CriticalSection> = LockedHeap::new();

firmware::fail_on_panic!();

#[inline(never)]
fn buffer(len: usize) -> Vec<u8> {
    black_box(vec![b'.'; len]) // Allocates.
}

fn handle_message(number: usize) {
    drop(buffer(100 + number)); // Frees.
    if number.is_multiple_of(20) {
        buffer(12).leak(); // Leaks.
    }
}

fn on_done() {
    firmware::pass()
}

#[board::entry]
fn main() -> ! {
    // SAFETY: the other heap has an array of its own.
    unsafe { firmware::add_banks(&BANKS) };
    let blocks =
        [400, 300, 24, 500, 24, 600, 24, 24].map(|size| BANKS.c_malloc(size).expect("the banks have room"));
    // SAFETY: the blocks are live.
    [1, 3, 6].into_iter().for_each(|number| unsafe { BANKS.c_free(blocks[number].as_ptr()) });
    _ = BANKS.write_json(&mut Console);
    for number in 0..200 {
        handle_message(number);
        if number % 10 == 9 {
            HEAP.sink().drain().for_each(|line| print!("{line}"));
        }
    }
    let mut name = buffer(500); // Is overrun.
    let (callbacks, _later) = (black_box(Box::new([on_done as fn(); 100])), buffer(400));
    // SAFETY: none: this runs over the next block's header and into the block.
    unsafe { name.as_mut_ptr().write_bytes(b'B', 540) };
    black_box(&callbacks)[0]();
    panic!("the call came back")
}

struct Console;

impl core::fmt::Write for Console {
    fn write_str(&mut self, text: &str) -> core::fmt::Result {
        print!("{text}");
        Ok(())
    }
}
