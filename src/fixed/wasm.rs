//! A locked heap that grows with WebAssembly's memory.

use super::shared::{Shared, State};
use crate::heap::Heap;
use crate::lock::Lock;
use crate::support::misuse::Misuse;
use core::arch::wasm32::memory_grow;
use core::ptr;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Release};

const PAGE: usize = 64 << 10;
/// More than a region and a block need beside the caller's bytes.
const MARGIN: usize = 4096;
/// The heap size by which the index is chosen, once and for all: its table takes 2 KiB.
const EXPECTED: usize = 2 << 20;

/// Stable Rust does not tell whether a module can have threads, so there is always a lock. In a module that cannot,
/// the compiler makes it a plain flag. It spins, because a browser's main thread must not sleep, and it is less code
/// than `Spin`.
struct WasmLock(AtomicBool);

// SAFETY: only the thread that set the flag runs its closure. Acquire and release order the closures.
unsafe impl Lock for WasmLock {
    const INIT: Self = WasmLock(AtomicBool::new(false));

    #[inline(always)]
    fn with<T>(&self, work: impl FnOnce() -> T) -> T {
        while self.0.swap(true, Acquire) {}
        let result = work();
        self.0.store(false, Release);
        result
    }
}

/// A global allocator for WebAssembly that takes its memory from `memory.grow`. Others may grow the
/// memory too: their pages are left alone. Threads may share it.
///
/// ```
/// #[global_allocator]
/// static HEAP: snugalloc::WasmHeap = snugalloc::WasmHeap::new();
/// # fn main() {}
/// ```
pub struct WasmHeap {
    shared: Shared<WasmLock>,
}

impl WasmHeap {
    /// A heap with no memory yet.
    #[must_use]
    pub const fn new() -> Self {
        WasmHeap { shared: Shared::new(State::new()) }
    }

    #[inline(always)]
    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        self.shared.with(work)
    }

    /// Grows the memory by enough for the request alone, in case the new pages do not touch ours.
    #[cold]
    fn add_memory(heap: &mut Heap, size: usize, align: usize) -> Result<bool, Misuse> {
        let pages = size.saturating_add(align).saturating_add(MARGIN).div_ceil(PAGE);
        let first = if size > isize::MAX as usize - MARGIN { usize::MAX } else { memory_grow(0, pages) };
        if first == usize::MAX {
            return Ok(false);
        }
        // The first and the last page of the address space are not used to their edges.
        let start = (first * PAGE).max(8);
        let end = (first + pages).saturating_mul(PAGE).min(usize::MAX - PAGE / 8);
        // SAFETY: the pages are new, so they are ours, and they lie above all others.
        unsafe { heap.append(ptr::with_exposed_provenance_mut(start), end - start, EXPECTED) }.map(|()| true)
    }
}

impl Default for WasmHeap {
    fn default() -> Self {
        Self::new()
    }
}

locked_heap!([] "WasmHeap" WasmHeap);
