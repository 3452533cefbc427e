//! jemalloc's own calls that take or give a block. A program that is linked with jemalloc mixes them with `malloc` and
//! `free`, so whoever replaces those must replace these too.
//!
//! Each goes through the `malloc` family as the program binds that. Some libraries call `sdallocx` whenever the process
//! has one, and must go on working in a program with a `malloc` of its own.
//!
//! Each function that takes a block needs it to be a live one from that family or this.

use crate::malloc::{calloc, free, malloc, malloc_usable_size, posix_memalign, realloc};
use core::ffi::{c_int, c_void};
use core::hint::black_box;
use core::ptr::null_mut;

weak_functions!("*allocx":
    "mallocx" => own mallocx,
    "rallocx" => own rallocx,
    "xallocx" => own usable_size,
    "sallocx" => own usable_size,
    "nallocx" => own nallocx,
    "dallocx" => bound "free",
    "sdallocx" => bound "free",
);

/// jemalloc's `flags`. Those that choose an arena or a thread cache have no meaning here.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Flags(c_int);

impl Flags {
    /// The alignment, if it is more than `malloc` gives.
    fn extra_align(self) -> Option<usize> {
        const LOGARITHM: c_int = 0x3f;
        Some(1 << (self.0 & LOGARITHM)).filter(|&align| align > align_of::<libc::max_align_t>())
    }

    fn wants_zeros(self) -> bool {
        const ZERO: c_int = 0x40;
        self.0 & ZERO != 0
    }
}

/// Calls one of our exported functions. `black_box` keeps the compiler from calling our own definition where the
/// program has bound another.
macro_rules! bound {
    ($function:ident($($argument:expr),*)) => {
        black_box($function as unsafe extern "C" fn($(bound!(@type $argument)),*) -> _)($($argument),*)
    };
    (@type $argument:expr) => { _ };
}

/// It is `xallocx` too, which may always answer that the block has stayed as it was.
unsafe extern "C" fn usable_size(block: *mut c_void) -> usize {
    // SAFETY: the caller guarantees that the block is live.
    unsafe { bound!(malloc_usable_size(block)) }
}

/// Gives `block` back. If it is not null and the flags want zeros, it has them from offset `from` to its very end, since
/// a later `rallocx` zeroes only what lies beyond that.
///
/// # Safety
/// `block` is null, or is live and holds `from` bytes.
unsafe fn zeroed_from(block: *mut c_void, from: usize, flags: Flags) -> *mut c_void {
    if flags.wants_zeros() && !block.is_null() {
        // SAFETY: the bytes are within the block's usable size. Where that cannot be told it is zero, and the block has
        // come straight from the system.
        unsafe { block.byte_add(from).cast::<u8>().write_bytes(0, usable_size(block).saturating_sub(from)) };
    }
    block
}

fn allocate_aligned(size: usize, align: usize) -> *mut c_void {
    let mut block = null_mut();
    // SAFETY: the call writes only to `block`, and only if it succeeds.
    unsafe { bound!(posix_memalign(&raw mut block, align, size)) };
    block
}

extern "C" fn mallocx(size: usize, flags: Flags) -> *mut c_void {
    // SAFETY: the allocating calls have no conditions, and each block holds `size` bytes.
    unsafe {
        match flags.extra_align() {
            Some(align) => zeroed_from(allocate_aligned(size, align), 0, flags),
            None if flags.wants_zeros() => zeroed_from(bound!(calloc(1_usize, size)), size, flags),
            None => bound!(malloc(size)),
        }
    }
}

/// On failure it gives null, and the block is as it was.
unsafe extern "C" fn rallocx(block: *mut c_void, size: usize, flags: Flags) -> *mut c_void {
    // SAFETY: the caller guarantees that the block is live. Both blocks hold the bytes that are kept.
    unsafe {
        let (old, size) = (usable_size(block), size.max(1));
        let kept = old.min(size);
        let Some(align) = flags.extra_align() else {
            return zeroed_from(bound!(realloc(block, size)), kept, flags);
        };
        if block.addr().is_multiple_of(align) && (old / 2..=old).contains(&size) {
            return zeroed_from(block, kept, flags);
        }
        // The size cannot be told in a handler of `exit` that has interrupted a call.
        if old == 0 {
            return null_mut();
        }
        // `realloc` would lose the alignment. A block that grows by little gets an eighth more, so that all the
        // copying stays linear.
        let moved = allocate_aligned(if size > old { size.max(old + old / 8) } else { size }, align);
        if !moved.is_null() {
            moved.cast::<u8>().copy_from_nonoverlapping(block.cast(), kept);
            bound!(free(block));
        }
        zeroed_from(moved, kept, flags)
    }
}

/// The bytes that a block for this request is sure to hold, or zero if there can be none. How many more it holds
/// depends on where it is cut from.
extern "C" fn nallocx(size: usize, flags: Flags) -> usize {
    core::alloc::Layout::from_size_align(size, flags.extra_align().unwrap_or(1)).map_or(0, |_| size)
}
