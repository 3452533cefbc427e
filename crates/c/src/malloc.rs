//! `malloc` and its family.
//!
//! Each function that takes a block needs it to be null or a live block from this family, and nobody may
//! use a block after it is freed or successfully reallocated.
//!
//! A program may define `malloc` as a wrapper around `__libc_malloc`, and so on. So those have private twins, which
//! never come back through a name that the program can bind.

use crate::errno::set_errno;
use crate::mallinfo::{mallinfo, mallopt};
use crate::process::{ALLOCATOR, ByAddress, Counted, is_profiled};
use crate::report::{is_watched, recorder_if_any};
use crate::tls::{bound, local};
use core::alloc::{GlobalAlloc, Layout};
use core::ffi::{c_int, c_void};
use core::hint::cold_path;
use core::ptr::{NonNull, null_mut};

/// The alignment of `max_align_t`.
const ALIGN: usize = 16;

weak_functions!("__libc_*":
    "__libc_malloc" => own own_malloc,
    "__libc_calloc" => own own_calloc,
    "__libc_realloc" => own own_realloc,
    "__libc_free" => own own_free,
    "__libc_memalign" => own own_memalign,
    "__libc_valloc" => own own_valloc,
    "__libc_pvalloc" => own own_pvalloc,
    "__libc_mallinfo" => own mallinfo,
    "__libc_mallopt" => own mallopt,
);

// Programs that were linked with glibc before 2.26 may free by this name.
mod obsolete {
    weak_functions!("cfre[e]": "cfree" => bound "free",);
}

/// The recorder if there is one, or else the allocator by way of the thread's counts.
fn heap() -> &'static dyn GlobalAlloc {
    recorder_if_any().map_or(&Counted, |recorder| recorder)
}

#[inline(always)]
fn or_no_memory(block: *mut u8) -> *mut c_void {
    if block.is_null() {
        cold_path();
        set_errno(libc::ENOMEM);
    }
    block.cast()
}

/// For a request that the bound cache has not served, if there is one. `align` is a power of two, and at least [`ALIGN`].
#[inline(always)]
fn allocate_slowly(size: usize, align: usize) -> *mut u8 {
    // SAFETY: it is this thread's `Local`, which serves the C library alone. The recorder takes a size of zero.
    unsafe {
        if bound().is_some() && !is_profiled() {
            return ALLOCATOR.allocate_missed_on(local(), size, align);
        }
        if is_watched() {
            return allocate_watched(size, align);
        }
        #[cfg(feature = "profile")]
        if is_profiled() {
            return ALLOCATOR.allocate_gated(local(), size, align);
        }
        ALLOCATOR.bind_on(local());
        ALLOCATOR.allocate_missed_on(local(), size, align)
    }
}

#[cold]
#[inline(never)]
fn allocate_watched(size: usize, align: usize) -> *mut u8 {
    // SAFETY: both allocators take a size of zero.
    Layout::from_size_align(size, align).map_or(null_mut(), |layout| unsafe { heap().alloc(layout) })
}

/// `align` is a power of two. It leaves `errno` alone.
fn allocate(size: usize, align: usize) -> *mut u8 {
    let align = align.max(ALIGN);
    bound().take(size, align).map_or_else(|| allocate_slowly(size, align), NonNull::as_ptr)
}

#[inline(never)]
extern "C" fn malloc_slowly(size: usize) -> *mut c_void {
    or_no_memory(allocate_slowly(size, ALIGN))
}

#[unsafe(no_mangle)]
pub extern "C" fn malloc(size: usize) -> *mut c_void {
    own_malloc(size)
}

#[inline(always)]
extern "C" fn own_malloc(size: usize) -> *mut c_void {
    bound().take(size, ALIGN).map_or_else(|| malloc_slowly(size), |block| block.as_ptr().cast())
}

#[unsafe(no_mangle)]
pub extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
    own_calloc(count, size)
}

#[inline(always)]
extern "C" fn own_calloc(count: usize, size: usize) -> *mut c_void {
    let Ok(layout) = Layout::from_size_align(count.saturating_mul(size), ALIGN) else {
        return or_no_memory(null_mut());
    };
    // SAFETY: both allocators take a size of zero.
    or_no_memory(unsafe {
        if is_watched() { heap().alloc_zeroed(layout) } else { ByAddress.alloc_zeroed(layout) }
    })
}

#[cold]
#[inline(never)]
unsafe extern "C" fn free_watched(block: *mut c_void, size: usize) {
    if !block.is_null() {
        // SAFETY: the caller gives up `block`, a live block. Both allocators free by address, at any alignment, and
        // take a size of zero for one that is not known.
        unsafe {
            heap().dealloc(block.cast(), Layout::from_size_align(size, 1).unwrap_or(Layout::new::<()>()))
        };
    }
}

#[inline(never)]
unsafe extern "C" fn free_slowly(block: *mut c_void, size: usize) {
    // SAFETY: the caller guarantees that `block` is null or live, and that nobody uses it afterwards. The `Local` is
    // this thread's, and serves the C library alone.
    unsafe {
        if !bound().is_some() || is_profiled() {
            if is_watched() {
                return free_watched(block, size);
            }
            #[cfg(feature = "profile")]
            if is_profiled() {
                return ALLOCATOR.free_gated(local(), block.cast(), size);
            }
            ALLOCATOR.bind_on(local());
        }
        ALLOCATOR.free_on(local(), block.cast(), size);
    }
}

#[inline(always)]
unsafe fn release(block: *mut c_void, size: usize) {
    // SAFETY: the caller gives up `block`, which is null or a live block of `ALLOCATOR`, whose cache is the bound one.
    unsafe {
        if !bound().keep(block.cast()) {
            cold_path();
            free_slowly(block, size);
        }
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn free(block: *mut c_void) {
    // SAFETY: the caller guarantees that `block` is null or live, and that nobody uses it afterwards.
    unsafe { release(block, 0) }
}

unsafe extern "C" fn own_free(block: *mut c_void) {
    // SAFETY: the caller guarantees that `block` is null or live, and that nobody uses it afterwards.
    unsafe { release(block, 0) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn free_sized(block: *mut c_void, size: usize) {
    // SAFETY: the caller guarantees that `block` is null or live, and that nobody uses it afterwards.
    unsafe { release(block, size) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn free_aligned_sized(block: *mut c_void, _align: usize, size: usize) {
    // SAFETY: the caller guarantees that `block` is null or live, and that nobody uses it afterwards.
    unsafe { release(block, size) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: the caller guarantees that `block` is null or live, and on success uses only the result.
    unsafe { own_realloc(block, size) }
}

#[inline(never)]
unsafe extern "C" fn own_realloc(block: *mut c_void, size: usize) -> *mut c_void {
    const UNKNOWN: Layout = Layout::new::<[u128; 0]>();
    const _: () = assert!(UNKNOWN.align() == ALIGN);
    // SAFETY: the caller guarantees that `block` is null or live, and on success uses only the result. Both allocators
    // ignore the old size, and refuse an impossible new one.
    unsafe {
        if block.is_null() {
            return own_malloc(size);
        }
        if size == 0 {
            release(block, 0);
            return null_mut();
        }
        let block = block.cast();
        or_no_memory(if is_watched() {
            heap().realloc(block, UNKNOWN, size)
        } else {
            ByAddress.realloc(block, UNKNOWN, size)
        })
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn reallocarray(block: *mut c_void, count: usize, size: usize) -> *mut c_void {
    // SAFETY: the caller guarantees that `block` is null or live, and on success uses only the result.
    unsafe { realloc(block, count.saturating_mul(size)) }
}

/// `place` can be written.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn posix_memalign(place: *mut *mut c_void, align: usize, size: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let block = allocate(size, align);
    if block.is_null() {
        return libc::ENOMEM;
    }
    // SAFETY: the caller guarantees that `place` can be written.
    unsafe { place.write(block.cast()) };
    0
}

#[unsafe(no_mangle)]
pub extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut c_void {
    if !align.is_power_of_two() {
        set_errno(libc::EINVAL);
        return null_mut();
    }
    or_no_memory(allocate(size, align))
}

#[unsafe(no_mangle)]
pub extern "C" fn memalign(align: usize, size: usize) -> *mut c_void {
    own_memalign(align, size)
}

/// An alignment that is no power of two is rounded up to one, as glibc does.
extern "C" fn own_memalign(align: usize, size: usize) -> *mut c_void {
    let Some(align) = align.checked_next_power_of_two() else {
        set_errno(libc::EINVAL);
        return null_mut();
    };
    or_no_memory(allocate(size, align))
}

fn page_size() -> usize {
    // SAFETY: the call has no conditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

#[unsafe(no_mangle)]
pub extern "C" fn valloc(size: usize) -> *mut c_void {
    own_valloc(size)
}

extern "C" fn own_valloc(size: usize) -> *mut c_void {
    own_memalign(page_size(), size)
}

#[unsafe(no_mangle)]
pub extern "C" fn pvalloc(size: usize) -> *mut c_void {
    own_pvalloc(size)
}

extern "C" fn own_pvalloc(size: usize) -> *mut c_void {
    own_valloc(size.max(1).checked_next_multiple_of(page_size()).unwrap_or(usize::MAX))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn malloc_usable_size(block: *mut c_void) -> usize {
    // SAFETY: the caller guarantees that a `block` that is not null is live, and the `Local` is this thread's.
    if block.is_null() { 0 } else { unsafe { ALLOCATOR.usable_size_on(local(), block.cast()) } }
}

#[unsafe(no_mangle)]
pub extern "C" fn malloc_trim(_pad: usize) -> c_int {
    // SAFETY: it is this thread's `Local`.
    (unsafe { ALLOCATOR.trim_on(local()) } > 0).into()
}
