//! A locked heap that grows with WebAssembly's memory.

use super::shared::{Locked, Shared};
use super::state::State;
use crate::heap::Heap;
use crate::lock::Lock;
use crate::support::misuse::{Misuse, or_abort};
use core::alloc::Layout;
#[cfg(target_arch = "wasm32")]
use core::arch::wasm32;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};

const PAGE: usize = 64 << 10;
/// From this many pages on, the largest index is under 2% of the memory.
const MANY_PAGES: usize = 16;

/// The memory between the module's data and the end that it was linked with, but for its first word. On WASI and
/// Emscripten it is the C library's.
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

/// More than `len` new bytes, above all that were given before. Emscripten's `sbrk` takes all of the memory for its own,
/// whoever grew it, so there they must come from that.
#[cfg(target_os = "emscripten")]
fn grow_memory(len: usize) -> Option<Range<usize>> {
    /// That of a region. Old releases of `sbrk` keep less.
    const ALIGN: usize = 8;
    unsafe extern "C" {
        fn sbrk(increment: isize) -> *mut u8;
    }
    let len = (len + ALIGN).checked_next_multiple_of(PAGE)?;
    // SAFETY: a positive increment only takes new memory. The call is atomic in a module that has threads.
    let start = Some(unsafe { sbrk(len.try_into().ok()?) }.expose_provenance())
        .filter(|&start| start != usize::MAX)?;
    Some(start.next_multiple_of(ALIGN)..(start + len).min(usize::MAX - PAGE / 8) / ALIGN * ALIGN)
}

/// Grows the memory by more than `len` bytes.
#[cfg(not(target_os = "emscripten"))]
#[inline(always)]
fn grow_memory(len: usize) -> Option<Range<usize>> {
    let pages = len / PAGE + 1;
    let first = Some(wasm32::memory_grow(0, pages)).filter(|&first| first != usize::MAX)?;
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
/// It takes its memory from `memory.grow`, or on Emscripten from `sbrk`. Others may do so too: their pages are left alone.
///
/// **A module whose memory cannot grow needs [`with_linked_memory`](Self::with_linked_memory).**
///
/// ```
/// # #[cfg(target_arch = "wasm32")]
/// #[global_allocator]
/// static HEAP: snugalloc::WasmHeap = snugalloc::WasmHeap::new();
/// # fn main() {}
/// ```
pub struct WasmHeap {
    shared: Shared<WasmLock>,
    takes_linked_memory: bool,
}

impl WasmHeap {
    /// A heap with no memory yet.
    ///
    /// It leaves alone the memory that the module was linked with, from `__heap_base` to `__heap_end`. From Rust 1.97,
    /// `std::alloc::System` takes that without a check, and `std` uses `System` whatever the global allocator is. Only on
    /// `wasm32v1-none`, which has no `std`, is this the same as [`with_linked_memory`](Self::with_linked_memory).
    #[must_use]
    pub const fn new() -> Self {
        WasmHeap { shared: Shared::new(State::new()), takes_linked_memory: cfg!(target_os = "none") }
    }

    /// A heap that leaves the linked memory alone on every target.
    #[must_use]
    pub const fn grow_only() -> Self {
        WasmHeap { shared: Shared::new(State::new()), takes_linked_memory: false }
    }

    /// A heap that first uses the memory that the module was linked with, from `__heap_base` to `__heap_end`, and then
    /// grows as [`new`](Self::new) does. Of several such heaps, the first to be used gets that memory. On WASI and
    /// Emscripten it is always left to the C library.
    ///
    /// ```
    /// # #[cfg(target_arch = "wasm32")]
    /// #[global_allocator]
    /// // SAFETY: the module is `no_std`, and has no other allocator.
    /// static HEAP: snugalloc::WasmHeap = unsafe { snugalloc::WasmHeap::with_linked_memory() };
    /// # fn main() {}
    /// ```
    ///
    /// # Safety
    /// Nothing else uses those bytes: not the host, not another allocator, and from Rust 1.97 not `std::alloc::System`.
    /// `std` calls that for `thread::current()` and all that needs it, such as blocking on a channel.
    #[must_use]
    pub const unsafe fn with_linked_memory() -> Self {
        WasmHeap { shared: Shared::new(State::new()), takes_linked_memory: true }
    }

    /// Takes the linked memory, or else grows by enough for the request alone, in case the new pages do not touch ours.
    #[inline(always)]
    fn take_more(&self, heap: &mut Heap, layout: Layout) -> Result<bool, Misuse> {
        let len = layout.size() + layout.align();
        let is_large = wasm32::memory_size(0) + len / PAGE >= MANY_PAGES;
        let linked = linked_memory();
        let (start, end);
        if self.takes_linked_memory && heap.start().is_none() && claim(&linked) {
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

impl Locked for WasmHeap {
    const GROWS: bool = true;

    #[inline(always)]
    fn with_state<T>(&self, _: bool, work: impl FnOnce(&mut State) -> T) -> T {
        self.shared.with(work)
    }

    #[cold]
    #[inline(never)]
    fn add_memory(&self, layout: Layout) -> bool {
        or_abort(self.shared.with(|state| self.take_more(state.change_in_step(), layout)))
    }
}

impl Default for WasmHeap {
    fn default() -> Self {
        Self::new()
    }
}

locked_heap!([] "WasmHeap" WasmHeap);
