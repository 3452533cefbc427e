//! C's `malloc` family on a fixed heap: [`export_malloc!`](crate::export_malloc), and the functions that it expands to
//! calls of. Only the macro is public API.

use crate::fixed::{GrowingHeap, LockedHeap, Source, StaticHeap};
use crate::inspect::{Recorder, TraceSink};
use crate::lock::Lock;
use core::alloc::{GlobalAlloc, Layout};
use core::ffi::{c_int, c_void};
use core::ptr::{NonNull, null_mut};

/// C's `void *`.
pub type Pointer = *mut c_void;

/// The alignment of C's `max_align_t`, or more.
pub const MAX_ALIGN: usize = if cfg!(target_arch = "arm") { 8 } else { 16 };

// newlib and picolibc have these numbers, and WASI's library has its own.
const ENOMEM: c_int = if cfg!(target_os = "wasi") { 48 } else { 12 };
const EINVAL: c_int = if cfg!(target_os = "wasi") { 28 } else { 22 };

/// An allocator that knows its blocks' sizes. The calls go through [`GlobalAlloc`], so that C and Rust share its code,
/// and a recorder sees both.
///
/// # Safety
/// A block may be freed or resized with the size that this gives, and any alignment.
#[diagnostic::on_unimplemented(
    message = "`export_malloc!` needs a locked fixed heap, or a `Recorder` of one"
)]
pub unsafe trait KnowsSizes: GlobalAlloc {
    /// # Safety
    /// `block` is a live block of this allocator.
    unsafe fn size_of(&self, block: NonNull<u8>) -> usize;

    /// Fails a request for `size` bytes that makes no layout, and gives null.
    fn fail(&self, size: usize) -> Pointer;
}

macro_rules! knows_sizes {
    ([$($generics:tt)*] $heap:ty) => {
        // SAFETY: a fixed heap takes any size that rounds to the block's, and needs the alignment only for a new place.
        unsafe impl<$($generics)*> KnowsSizes for $heap {
            unsafe fn size_of(&self, block: NonNull<u8>) -> usize {
                // SAFETY: the caller guarantees that `block` is a live block of this heap.
                unsafe { self.usable_size(block) }
            }

            fn fail(&self, size: usize) -> Pointer {
                crate::heap::calls::refuse(self, size);
                null_mut()
            }
        }
    };
}
knows_sizes!([const N: usize, L: Lock] StaticHeap<N, L>);
knows_sizes!([L: Lock] LockedHeap<L>);
knows_sizes!([S: Source, L: Lock] GrowingHeap<S, L>);
#[cfg(target_arch = "wasm32")]
knows_sizes!([] crate::fixed::WasmHeap);

// SAFETY: a recorder passes each call on as it came.
unsafe impl<A: KnowsSizes, S: TraceSink, L: Lock> KnowsSizes for Recorder<A, S, L> {
    unsafe fn size_of(&self, block: NonNull<u8>) -> usize {
        // SAFETY: the caller guarantees that `block` is live, and a recorder's blocks are its inner allocator's.
        unsafe { self.inner().size_of(block) }
    }

    fn fail(&self, size: usize) -> Pointer {
        self.inner().fail(size)
    }
}

/// `aligned_alloc`. A size of zero gets a block too.
#[inline(never)]
pub fn allocate(heap: &impl KnowsSizes, align: usize, size: usize) -> Pointer {
    let layout = Layout::from_size_align(size.max(1), align).and_then(|layout| layout.align_to(MAX_ALIGN));
    // SAFETY: the size is not zero.
    layout.map_or_else(|_| heap.fail(size), |layout| unsafe { heap.alloc(layout) }.cast())
}

/// `calloc`.
pub fn allocate_zeroed(heap: &impl KnowsSizes, count: usize, size: usize) -> Pointer {
    let size = count.saturating_mul(size);
    let block = allocate(heap, MAX_ALIGN, size);
    if !block.is_null() {
        // SAFETY: the block has that many bytes.
        unsafe { block.cast::<u8>().write_bytes(0, size) };
    }
    block
}

/// `posix_memalign`.
///
/// # Safety
/// `place` is valid for a write.
pub unsafe fn allocate_to(heap: &impl KnowsSizes, place: *mut Pointer, align: usize, size: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<Pointer>() {
        return EINVAL;
    }
    let Some(block) = NonNull::new(allocate(heap, align, size)) else { return ENOMEM };
    // SAFETY: the caller guarantees that `place` is valid for a write.
    unsafe { place.write(block.as_ptr()) };
    0
}

/// `malloc_usable_size`.
///
/// # Safety
/// `block` is null, or a live block of `heap`.
#[inline(never)]
pub unsafe fn usable_size(heap: &impl KnowsSizes, block: Pointer) -> usize {
    // SAFETY: the caller guarantees that a `block` that is not null is a live block of `heap`.
    NonNull::new(block).map_or(0, |block| unsafe { heap.size_of(block.cast()) })
}

/// `free`.
///
/// # Safety
/// As for [`usable_size`].
pub unsafe fn release(heap: &impl KnowsSizes, block: Pointer) {
    if !block.is_null() {
        // SAFETY: the block is live, and the heap takes this layout for it.
        unsafe { heap.dealloc(block.cast(), Layout::from_size_align_unchecked(usable_size(heap, block), 1)) };
    }
}

/// `realloc`. A size of zero gets a block too, so null always means that the old one is still the caller's.
///
/// # Safety
/// As for [`usable_size`].
pub unsafe fn resize(heap: &impl KnowsSizes, block: Pointer, size: usize) -> Pointer {
    if block.is_null() {
        return allocate(heap, MAX_ALIGN, size);
    }
    // SAFETY: the block is live.
    let [old, new] = [unsafe { usable_size(heap, block) }, size.max(1)]
        .map(|size| Layout::from_size_align(size, MAX_ALIGN));
    let (Ok(old), Ok(new)) = (old, new) else { return heap.fail(size) };
    // SAFETY: the heap takes this layout for the block, and the new size is valid and not zero.
    unsafe { heap.realloc(block.cast(), old, new.size()) }.cast()
}

/// Gives `block` back, and if it is null tells newlib why.
///
/// # Safety
/// `thread` is null or newlib's `struct _reent`, whose first field is `errno`.
pub unsafe fn with_errno(thread: Pointer, block: Pointer) -> Pointer {
    if block.is_null() && !thread.is_null() {
        // SAFETY: the caller guarantees that `thread` is newlib's `struct _reent`, whose first field is `errno`.
        unsafe { thread.cast::<c_int>().write(ENOMEM) };
    }
    block
}

/// Gives C's `malloc` family to the C code that is linked with the program, from a static heap.
///
/// The heap is a [`StaticHeap`], a [`LockedHeap`], a [`GrowingHeap`], a `WasmHeap`, or a [`Recorder`] of one. It need
/// not be the global allocator. On an operating system, use `libsnug` instead.
///
/// | Exports | Where |
/// |---|---|
/// | `malloc`, `calloc`, `realloc`, `free`, `aligned_alloc`, `memalign`, `posix_memalign`, `malloc_usable_size` | Everywhere |
/// | newlib's `_malloc_r`, `_calloc_r`, `_realloc_r`, `_free_r`, `_memalign_r`, `_malloc_usable_size_r` | Except in WebAssembly |
/// | `__libc_malloc`, `__libc_calloc`, `__libc_free` | On WASI |
///
/// Blocks are aligned to 8 on 32-bit Arm, and to 16 elsewhere. A size of zero gets a block, in `realloc` too. Only
/// newlib's forms set `errno`, because the others may have no C library to set it in.
///
/// ```no_run,standalone_crate
/// #[global_allocator]
/// static HEAP: snugalloc::StaticHeap<65536> = snugalloc::StaticHeap::new();
///
/// snugalloc::export_malloc!(HEAP);
/// # fn main() {}
/// ```
///
/// A `const` is refused:
///
/// ```compile_fail,E0716
/// const HEAP: snugalloc::StaticHeap<65536> = snugalloc::StaticHeap::new();
/// snugalloc::export_malloc!(HEAP);
/// ```
#[macro_export]
macro_rules! export_malloc {
    ($heap:path) => {
        // A `const` would be a new heap on the stack at each call.
        const _: fn() = || {
            let _must_be_a_static: &'static _ = &$heap;
        };
        $crate::export::c_functions! {
            fn malloc(size: usize) -> Pointer = allocate(&$heap, MAX_ALIGN, size);
            fn calloc(count: usize, size: usize) -> Pointer = allocate_zeroed(&$heap, count, size);
            fn realloc(block: Pointer, size: usize) -> Pointer = resize(&$heap, block, size);
            fn free(block: Pointer) -> () = release(&$heap, block);
            fn aligned_alloc(align: usize, size: usize) -> Pointer = allocate(&$heap, align, size);
            fn memalign(align: usize, size: usize) -> Pointer = allocate(&$heap, align, size);
            fn malloc_usable_size(block: Pointer) -> usize = usable_size(&$heap, block);
            fn posix_memalign(place: *mut Pointer, align: usize, size: usize) -> ::core::ffi::c_int =
                allocate_to(&$heap, place, align, size);
        }
        // WASI's C library calls these, and has them in one object with its own `malloc`.
        #[cfg(target_os = "wasi")]
        $crate::export::c_functions! {
            fn __libc_malloc(size: usize) -> Pointer = allocate(&$heap, MAX_ALIGN, size);
            fn __libc_calloc(count: usize, size: usize) -> Pointer = allocate_zeroed(&$heap, count, size);
            fn __libc_free(block: Pointer) -> () = release(&$heap, block);
        }
        #[cfg(not(target_family = "wasm"))]
        $crate::export::c_functions! {
            fn _malloc_r(thread: Pointer, size: usize) -> Pointer = with_errno(thread, allocate(&$heap, MAX_ALIGN, size));
            fn _calloc_r(thread: Pointer, count: usize, size: usize) -> Pointer =
                with_errno(thread, allocate_zeroed(&$heap, count, size));
            fn _realloc_r(thread: Pointer, block: Pointer, size: usize) -> Pointer =
                with_errno(thread, resize(&$heap, block, size));
            fn _memalign_r(thread: Pointer, align: usize, size: usize) -> Pointer =
                with_errno(thread, allocate(&$heap, align, size));
            fn _free_r(_thread: Pointer, block: Pointer) -> () = release(&$heap, block);
            fn _malloc_usable_size_r(_thread: Pointer, block: Pointer) -> usize = usable_size(&$heap, block);
        }
    };
}

/// Defines C functions whose bodies see this module's functions.
#[doc(hidden)]
#[macro_export]
macro_rules! __c_functions {
    ($(fn $name:ident $parameters:tt -> $result:ty = $body:expr;)*) => {
        const _: () = {
            #[allow(unused_imports, reason = "not every one is called")]
            use $crate::export::{
                MAX_ALIGN, Pointer, allocate, allocate_to, allocate_zeroed, release, resize, usable_size, with_errno,
            };
            $(
                #[unsafe(no_mangle)]
                #[allow(unused_unsafe, reason = "some of the calls are safe")]
                unsafe extern "C" fn $name $parameters -> $result {
                    // SAFETY: C requires of the caller what the function needs.
                    unsafe { $body }
                }
            )*
        };
    };
}
pub use __c_functions as c_functions;
