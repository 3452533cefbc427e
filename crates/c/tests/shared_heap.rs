//! A Rust program whose C code has its `malloc` served too, from the same heap. With an argument, it overflows its stack.

use snugalloc::SnugAlloc;
use std::ffi::{c_char, c_void};
use std::hint::black_box;

#[global_allocator]
static ALLOCATOR: &SnugAlloc = &snug::ALLOCATOR;

unsafe extern "C" {
    fn strndup(text: *const c_char, len: usize) -> *mut c_void;
    fn free(block: *mut c_void);
}

fn descend(depth: usize) -> usize {
    if black_box(true) { descend(black_box(depth + 1)) + black_box([depth; 20])[7] } else { 0 }
}

fn main() {
    let used = || ALLOCATOR.metrics().used_bytes >> 20;
    let text = black_box(vec![b'x' as c_char; 8 << 20]);
    // SAFETY: the text has that many bytes, and the copy is freed once.
    unsafe {
        let copy = black_box(strndup(text.as_ptr(), text.len()));
        assert_eq!(used(), 16);
        free(copy);
    }
    assert_eq!(used(), 8);
    // Each thread has a cache for Rust's calls and one for C's, and both go when it ends. Stacks of one size would be reused.
    for number in 0..300 {
        // SAFETY: the text has a byte, and each copy is freed once.
        let work =
            || (0..50).for_each(|_| unsafe { free(black_box(strndup(black_box(Box::new(1)).as_ref(), 1))) });
        std::thread::Builder::new().stack_size((64 + 4 * number) << 10).spawn(work).unwrap().join().unwrap();
    }
    assert!(ALLOCATOR.stats().resident().unwrap().record_bytes < 1 << 20);
    if std::env::args().len() > 1 {
        descend(0);
    }
}
