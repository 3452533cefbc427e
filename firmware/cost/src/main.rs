//! Random calls on an 8 KiB heap, for `scripts/firmware-cost` to count code and instructions.
#![no_std]
#![no_main]

mod heaps;

use core::alloc::{GlobalAlloc, Layout};
use core::hint::black_box;
use core::ptr::null_mut;

const CALLS: u32 = 4000;

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    semihosting::process::exit(1)
}

/// The script counts the instructions between two calls of this.
#[unsafe(no_mangle)]
#[inline(never)]
fn mark() {
    cortex_m::asm::nop();
}

/// Allocates if `block` is null, frees if `size` is zero, and else reallocates.
///
/// # Safety
/// `block` is null, or live with this layout.
#[inline(never)]
unsafe fn call(block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
    // SAFETY: the caller's promise.
    heaps::with(|heap| unsafe {
        if block.is_null() {
            heap.alloc(layout)
        } else if size == 0 {
            heap.dealloc(block, layout);
            null_mut()
        } else {
            heap.realloc(block, layout, size)
        }
    })
}

#[cortex_m_rt::entry]
fn main() -> ! {
    heaps::set_up();
    let mut state: u32 = 1;
    let mut below = |bound: u32| {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        ((state >> 16) % bound) as usize
    };
    let mut live = [(null_mut::<u8>(), Layout::new::<u8>()); 96];
    for _ in 0..CALLS {
        let (slot, cap, frees) = (&mut live[below(96)], 16 + below(240) as u32, below(4) > 0);
        let (size, align) = (1 + below(cap), if slot.0.is_null() { 1 << below(4) } else { slot.1.align() });
        let Ok(new) = Layout::from_size_align(size, align) else { continue };
        let (layout, size) =
            if slot.0.is_null() { (new, size) } else { (slot.1, if frees { 0 } else { size }) };
        mark();
        // SAFETY: a slot is null, or has a live block and its layout.
        let block = unsafe { call(black_box(slot.0), black_box(layout), black_box(size)) };
        mark();
        assert!(size == 0 || !block.is_null());
        *slot = (block, new);
    }
    semihosting::process::exit(0)
}
