//! A locked heap that grows with WebAssembly's memory.

use super::shared::{Shared, State};
use crate::heap::{CHECKS_REUSE, Heap};
use crate::lock::Lock;
use crate::support::misuse::Misuse;
#[cfg(target_arch = "wasm32")]
use core::arch::wasm32::{memory_grow, memory_size};
use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};

const PAGE: usize = 64 << 10;
/// From this many pages on, the largest index is under 2% of the memory.
const MANY_PAGES: usize = 16;

/// The memory between the module's data and the end that it was linked with, but for its first word. On other systems
/// than these, it is the C library's.
#[inline(always)]
fn linked_memory() -> Range<usize> {
    unsafe extern "C" {
        static mut __heap_base: u8;
        static mut __heap_end: u8;
    }
    if cfg!(any(target_os = "unknown", target_os = "none")) {
        // The addresses are taken as numbers, because the memory is no part of either object.
        (&raw mut __heap_base).expose_provenance() + size_of::<u64>()..(&raw mut __heap_end).addr()
    } else {
        0..0
    }
}

/// Makes the `linked` memory ours, if it is of use and the word before it is zero. Another `WasmHeap`, an
/// allocator's first header or wasm-bindgen's count of threads would have changed that.
#[inline(always)]
fn claim(linked: &Range<usize>) -> bool {
    if linked.start + Heap::MARGIN > linked.end {
        return false;
    }
    // SAFETY: the linker aligns the base to 16, and the word is in the memory. It is written only if it is zero.
    let mark =
        unsafe { AtomicU64::from_ptr(ptr::with_exposed_provenance_mut(linked.start - size_of::<u64>())) };
    // The mark orders nothing: only one heap ever touches the memory behind it.
    mark.compare_exchange(0, 1, Relaxed, Relaxed).is_ok()
}

/// Grows the memory by more than `len` bytes.
#[inline(always)]
fn grow_memory(len: usize) -> Option<Range<usize>> {
    let pages = len / PAGE + 1;
    let first = Some(memory_grow(0, pages)).filter(|&first| first != usize::MAX)?;
    // The last page of the address space is not used to its edge. The first is never new, since this value is somewhere.
    let end = (first + pages).wrapping_mul(PAGE).wrapping_sub(1).min(usize::MAX - PAGE / 8) + 1;
    Some(first * PAGE..end)
}

/// Stable Rust does not tell whether a module can have threads, so there is always a lock. In a module that cannot,
/// the compiler makes it a plain flag. It spins, because a browser's main thread must not sleep, and it is less code
/// than `Spin`.
struct WasmLock(AtomicBool);

// SAFETY: only the thread that set the flag runs its closure. Acquire and release order the closures.
unsafe impl Lock for WasmLock {
    const INIT: Self = WasmLock(AtomicBool::new(false));

    #[inline(always)]
    fn with<T>(&self, work: impl FnOnce() -> T) -> T {
        #[cold]
        #[inline(never)]
        fn wait(flag: &AtomicBool) {
            while flag.swap(true, Acquire) {}
        }
        if self.0.swap(true, Acquire) {
            wait(&self.0);
        }
        let result = work();
        self.0.store(false, Release);
        result
    }
}

/// A global allocator for WebAssembly, on `wasm32` targets only. Threads may share it.
///
/// It uses the memory that the module was linked with, from `__heap_base` to `__heap_end`, and then `memory.grow`.
/// Others may grow the memory too: their pages are left alone. On WASI and Emscripten the linked memory is left to the C
/// library.
///
/// By convention those bytes are the allocator's. If anything else in the module takes them too, such as dlmalloc 0.2.14
/// or a host that writes to `__heap_base`, use [`grow_only`](Self::grow_only).
///
/// ```
/// # #[cfg(target_arch = "wasm32")]
/// #[global_allocator]
/// static HEAP: snugalloc::WasmHeap = snugalloc::WasmHeap::new();
/// # fn main() {}
/// ```
pub struct WasmHeap {
    shared: Shared<WasmLock>,
    leaves_linked_memory: bool,
}

impl WasmHeap {
    /// A heap with no memory yet.
    #[must_use]
    pub const fn new() -> Self {
        WasmHeap { shared: Shared::new(State::new()), leaves_linked_memory: false }
    }

    /// A heap that takes memory from `memory.grow` alone. It is for a module in which another allocator, or the host,
    /// uses the bytes at `__heap_base`.
    #[must_use]
    pub const fn grow_only() -> Self {
        WasmHeap { shared: Shared::new(State::new()), leaves_linked_memory: true }
    }

    #[inline(always)]
    fn with_state<T>(&self, _: bool, work: impl FnOnce(&mut State) -> T) -> T {
        self.shared.with(work)
    }

    /// An ordinary build finds no misuse here, and its callers need no room on their stack for that.
    #[inline(always)]
    fn add_memory(&self, heap: &mut Heap, size: usize, align: usize) -> Result<bool, Misuse> {
        #[cold]
        #[inline(never)]
        fn plainly(this: &WasmHeap, heap: &mut Heap, size: usize, align: usize) -> bool {
            this.take_more(heap, size, align).unwrap_or(false)
        }
        if CHECKS_REUSE { self.take_more(heap, size, align) } else { Ok(plainly(self, heap, size, align)) }
    }

    /// Takes the linked memory, or else grows by enough for the request alone, in case the new pages do not touch ours.
    #[inline(always)]
    fn take_more(&self, heap: &mut Heap, size: usize, align: usize) -> Result<bool, Misuse> {
        let is_beyond_any_layout = size > isize::MAX as usize - (align - 1);
        if is_beyond_any_layout {
            return Ok(false);
        }
        let len = size + align;
        let is_large = memory_size(0) + len / PAGE >= MANY_PAGES;
        let linked = linked_memory();
        let (start, end);
        if !self.leaves_linked_memory && heap.start().is_none() && claim(&linked) {
            Range { start, end } = linked;
        } else {
            let overhead = Heap::MARGIN + if is_large { heap.room_to_enlarge() } else { 0 };
            let Some(grown) = grow_memory(len + overhead) else { return Ok(false) };
            Range { start, end } = grown;
        }
        // SAFETY: the bytes are ours alone, lie above all that we have, and hold the margin.
        unsafe { heap.append(start..end, is_large) }.map(|()| true)
    }
}

impl Default for WasmHeap {
    fn default() -> Self {
        Self::new()
    }
}

locked_heap!([] "WasmHeap" WasmHeap);
