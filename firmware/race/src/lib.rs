//! The workloads as a WebAssembly module, on the allocator that a feature chooses. `race.mjs` times them.

use workloads::Rng;

#[cfg(feature = "snugalloc")]
#[global_allocator]
static HEAP: snugalloc::WasmHeap = snugalloc::WasmHeap::new();

#[cfg(feature = "talc")]
#[global_allocator]
static HEAP: talc::wasm::WasmDynamicTalc = talc::wasm::new_wasm_dynamic_allocator();

#[cfg(feature = "tlsf")]
#[global_allocator]
static HEAP: rlsf::GlobalTlsf = rlsf::GlobalTlsf::new();

#[cfg(not(any(feature = "snugalloc", feature = "dlmalloc", feature = "talc", feature = "tlsf")))]
mod baseline {
    use std::alloc::{GlobalAlloc, Layout};
    use std::hint::black_box;

    struct Nothing;

    #[global_allocator]
    static HEAP: Nothing = Nothing;

    // SAFETY: the module is only measured, and never run.
    unsafe impl GlobalAlloc for Nothing {
        #[inline(never)]
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            black_box(layout).dangling_ptr().as_ptr()
        }

        #[inline(never)]
        unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
            black_box((block, layout.size()));
        }

        #[inline(never)]
        unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
            black_box((block, layout, size)).0
        }
    }
}

/// Allocates, resizes and frees at any alignment, so that the module has all of an allocator's code.
#[cfg(feature = "aligned")]
#[unsafe(no_mangle)]
pub extern "C" fn churn(size: usize, align: usize) {
    use std::alloc::{Layout, alloc, dealloc, realloc};
    use std::{hint::black_box, ptr::NonNull};

    let Some(layout) = Layout::from_size_align(size, align).ok().filter(|_| size > 1) else { return };
    // SAFETY: no size is zero, and each block is live and has its layout.
    unsafe {
        let Some(block) = NonNull::new(black_box(alloc(layout))) else { return };
        match NonNull::new(black_box(realloc(block.as_ptr(), layout, size / 2))) {
            Some(half) => dealloc(half.as_ptr(), Layout::from_size_align_unchecked(size / 2, align)),
            None => dealloc(block.as_ptr(), layout),
        }
    }
}

/// Runs the workload with this number, and gives its checksum.
#[unsafe(no_mangle)]
pub extern "C" fn run(number: usize, heap: usize, steps: usize) -> usize {
    workloads::ALL.get(number).map_or(0, |(_, workload)| workload(&mut Rng(1), heap, steps))
}
