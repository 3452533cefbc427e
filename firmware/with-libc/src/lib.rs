//! A WebAssembly module that shares its memory with a C library: WASI's, or Emscripten's. `test.mjs` runs it.
#![no_std]

static HEAP: snugalloc::WasmHeap = snugalloc::WasmHeap::new();

#[cfg(target_os = "wasi")]
snugalloc::export_malloc!(HEAP);

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    core::arch::wasm32::unreachable()
}

/// The address of a new block, or zero.
#[unsafe(no_mangle)]
pub extern "C" fn take(size: usize) -> usize {
    HEAP.c_malloc(size).map_or(0, |block| block.addr().get())
}

/// The heap's used blocks, or -1 if it is damaged.
#[unsafe(no_mangle)]
pub extern "C" fn used_blocks() -> isize {
    HEAP.check().map_or(-1, |()| HEAP.stats().used_blocks as isize)
}
