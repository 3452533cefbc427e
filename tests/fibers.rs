//! A stackful coroutine that changes threads in the middle of a loop. It is a program of its own, so that
//! `scripts/platforms fibers` can build it alone with every optimisation.
#![cfg(all(
    target_os = "linux",
    target_env = "gnu",
    any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")
))]

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::c_void;
use std::hint::black_box;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[global_allocator]
static GLOBAL: snugalloc::SnugAlloc = snugalloc::SnugAlloc::new();

const STACK: usize = 1 << 20;
const THREADS: usize = 4;
const ROUNDS_A_THREAD: usize = 2000;

/// The C library's record may be longer than the `libc` crate's.
#[repr(C)]
struct Context(libc::ucontext_t, [u8; 4096]);

// SAFETY: a context is plain numbers and pointers.
static mut CONTEXTS: [Context; 2] = unsafe { std::mem::zeroed() };
static ROUNDS: AtomicUsize = AtomicUsize::new(0);
const FIBER: usize = 0;
const HOST: usize = 1;

#[inline(never)]
fn switch(from: usize, to: usize) {
    // SAFETY: one thread runs at a time, and the context to go to has been saved or made.
    assert_eq!(unsafe { libc::swapcontext(&raw mut CONTEXTS[from].0, &raw const CONTEXTS[to].0) }, 0);
}

/// Every kind of call, with hits and misses, both through `std` and directly. It names no thread-local itself.
extern "C" fn fiber() {
    for round in 1_usize.. {
        drop(black_box((Box::new([round; 4]), vec![0_u8; 3000], Vec::<u8>::with_capacity(200_000))));
        for size in [24, 1 + round % 2000, 200_000] {
            let layout = |size: usize| Layout::from_size_align(size, 8).unwrap();
            // SAFETY: no size is zero, and each block is freed once with its last layout.
            unsafe {
                let blocks = black_box([GLOBAL.alloc(layout(size)), GLOBAL.alloc_zeroed(layout(size))]);
                GLOBAL
                    .dealloc(black_box(GLOBAL.realloc(blocks[0], layout(size), 2 * size)), layout(2 * size));
                GLOBAL.dealloc(blocks[1], layout(size));
            }
        }
        ROUNDS.store(round, Relaxed);
        if round % black_box(ROUNDS_A_THREAD) == 0 {
            switch(FIBER, HOST);
        }
    }
}

/// Resumes the fiber on a new thread. glibc keeps a thread's variables on its stack, so any later use of them faults.
fn resume_on_a_thread_that_then_vanishes() {
    extern "C" fn resume(_: *mut c_void) -> *mut c_void {
        switch(HOST, FIBER);
        null_mut()
    }
    // SAFETY: the stack is new, and is closed only after its thread has been joined.
    unsafe {
        let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON);
        let (stack, (mut attributes, mut thread)) =
            (libc::mmap(null_mut(), STACK, access, flags, -1, 0), std::mem::zeroed());
        libc::pthread_attr_init(&raw mut attributes);
        assert_eq!(libc::pthread_attr_setstack(&raw mut attributes, stack, STACK), 0);
        assert_eq!(libc::pthread_create(&raw mut thread, &raw const attributes, resume, null_mut()), 0);
        assert_eq!(
            (libc::pthread_join(thread, null_mut()), libc::mprotect(stack, STACK, libc::PROT_NONE)),
            (0, 0)
        );
    }
}

#[test]
fn a_fiber_keeps_nothing_of_the_thread_that_it_left() {
    // SAFETY: the context is filled before it is made, and its stack is never freed.
    unsafe {
        let context = &raw mut CONTEXTS[FIBER].0;
        libc::getcontext(context);
        ((*context).uc_stack.ss_sp, (*context).uc_stack.ss_size) =
            (vec![0_u8; STACK].leak().as_mut_ptr().cast(), STACK);
        libc::makecontext(context, fiber, 0);
    }
    for _thread in 0..THREADS {
        #[cfg(has_sampler)]
        if _thread == THREADS / 2 {
            GLOBAL.start_profile(1 << 20).unwrap();
        }
        resume_on_a_thread_that_then_vanishes();
    }
    assert_eq!((ROUNDS.load(Relaxed), GLOBAL.check()), (THREADS * ROUNDS_A_THREAD, Ok(())));
}
