//! A program that allocates under the lock of a shared library whose constructor registers fork handlers. It uses
//! the cure that `docs/safety.md` gives. `scripts/c-library` links it with `crates/c/tests/library.c`.

use std::hint::black_box;

#[global_allocator]
static ALLOCATOR: snugalloc::SnugAlloc = snugalloc::SnugAlloc::new();

extern "C" fn allocate() {
    drop(black_box(Vec::<u8>::with_capacity(200_000)));
}

#[used]
#[unsafe(link_section = ".preinit_array")]
static FIRST: extern "C" fn() = allocate;

unsafe extern "C" {
    safe fn library_call_back(callback: extern "C" fn());
    safe fn alarm(seconds: u32) -> u32;
    safe fn _exit(status: i32) -> !;
    fn fork() -> i32;
    fn wait(status: *mut i32) -> i32;
}

fn main() {
    alarm(60);
    std::thread::spawn(|| (0..).for_each(|_: u64| (library_call_back(allocate), std::thread::yield_now()).0));
    for _ in 0..500 {
        let mut status = -1;
        // SAFETY: the child only allocates and ends, and `wait` gets a place for the status.
        unsafe {
            if fork() == 0 {
                allocate();
                _exit(0);
            }
            wait(&raw mut status);
        }
        assert_eq!(status, 0);
    }
}
