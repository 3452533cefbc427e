//! C code, and on Arm newlib too, allocates from the heap of the Rust code. `firmware/c/library.c` is the C part.
#![no_std]
#![no_main]

extern crate alloc;

use core::ffi::{CStr, c_char, c_int, c_void};
use firmware::board;
use snugalloc::{StaticHeap, lock::CriticalSection};

#[global_allocator]
static HEAP: StaticHeap<8192, CriticalSection> = StaticHeap::new();

snugalloc::export_malloc!(HEAP);

unsafe extern "C" {
    safe fn first_failed_check() -> c_int;
    fn repeat(text: *const c_char, count: usize) -> *mut c_char;
    fn free(block: *mut c_void);
}

firmware::fail_on_panic!();

#[board::entry]
fn main() -> ! {
    let ours = alloc::vec![7_u8; 1000];
    let before = HEAP.used_bytes();
    assert_eq!(first_failed_check(), 0, "that line of library.c");
    // SAFETY: the text ends in a zero, as does the result, which is from `malloc`.
    unsafe {
        let theirs = repeat(c"ab".as_ptr(), 300);
        assert!(CStr::from_ptr(theirs).to_bytes() == b"ab".repeat(300) && HEAP.used_bytes() > before + 600);
        free(theirs.cast());
    }
    assert!(HEAP.used_bytes() == before && HEAP.check().is_ok() && ours == [7; 1000]);
    firmware::pass()
}
