//! A WebAssembly module whose threads share one heap. `test.mjs` runs it.
#![no_std]

use core::ptr::null_mut;

static HEAP: snugalloc::WasmHeap = snugalloc::WasmHeap::new();

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    core::arch::wasm32::unreachable()
}

/// Replaces blocks `rounds` times, and traps if one loses its `mark` or the heap is damaged. Gives the bytes in use.
#[unsafe(no_mangle)]
pub extern "C" fn churn(mark: u8, rounds: usize) -> usize {
    let mut blocks = [null_mut::<u8>(); 16];
    for round in 0..rounds + blocks.len() {
        let place = &mut blocks[round % 16];
        // SAFETY: each place is null, or has a live block whose first byte was written.
        unsafe {
            assert!(place.is_null() || place.read_volatile() == mark);
            HEAP.c_free(core::mem::take(place));
            if round < rounds {
                *place = HEAP.c_malloc(1 + round * 37 % 9000).unwrap().as_ptr();
                place.write_volatile(mark);
            }
        }
    }
    assert!(HEAP.check().is_ok());
    HEAP.used_bytes()
}
