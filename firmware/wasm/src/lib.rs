//! A module whose buffers the host makes, fills and frees. `test.mjs` runs it.

use std::cell::RefCell;

#[cfg(feature = "snugalloc")]
#[global_allocator]
static HEAP: snugalloc::WasmHeap = if cfg!(feature = "linked-memory") {
    // SAFETY: nothing here leads `std` to use `System`.
    unsafe { snugalloc::WasmHeap::with_linked_memory() }
} else {
    snugalloc::WasmHeap::new()
};

thread_local! {
    static BUFFERS: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Gives a buffer `len` bytes, keeping what it has. Gives its address, or null if memory has run out.
#[unsafe(no_mangle)]
pub extern "C" fn resize(buffer: usize, len: usize) -> *mut u8 {
    BUFFERS.with_borrow_mut(|buffers| {
        buffers.resize_with(buffers.len().max(buffer + 1), Vec::new);
        let bytes = &mut buffers[buffer];
        if bytes.try_reserve_exact(len.saturating_sub(bytes.len())).is_err() {
            return std::ptr::null_mut();
        }
        bytes.resize(len, 0);
        bytes.shrink_to_fit();
        bytes.as_mut_ptr()
    })
}

#[cfg(feature = "check")]
mod check {
    use super::HEAP;
    use snugalloc::WasmHeap;

    // SAFETY: nothing here leads `std` to use `System`, and only one of this heap and `HEAP` gets the linked memory.
    static SECOND: WasmHeap = unsafe { WasmHeap::with_linked_memory() };
    static GROW_ONLY: WasmHeap = WasmHeap::grow_only();

    snugalloc::export_malloc!(HEAP);

    unsafe extern "C" {
        safe fn first_failed_check() -> i32;
    }

    /// The line of `library.c` whose check fails, or zero.
    #[unsafe(no_mangle)]
    extern "C" fn check_c() -> i32 {
        first_failed_check()
    }

    /// The heap's free blocks, or -1 if it is damaged.
    #[unsafe(no_mangle)]
    extern "C" fn free_blocks() -> isize {
        HEAP.check().map_or(-1, |()| HEAP.stats().free_blocks as isize)
    }

    /// The bytes of the heap that are in no block.
    #[unsafe(no_mangle)]
    extern "C" fn overhead() -> usize {
        HEAP.stats().overhead_bytes
    }

    /// The address of a block from another heap than the global one.
    #[unsafe(no_mangle)]
    extern "C" fn from_another_heap(grows_only: bool) -> usize {
        (if grows_only { &GROW_ONLY } else { &SECOND }).c_malloc(100).map_or(0, |block| block.addr().get())
    }
}
