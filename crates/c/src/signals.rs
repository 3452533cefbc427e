//! Keeping the handler for guarded blocks out of the program's sight, and in front of its own.
//!
//! Rust's runtime, among others, installs its handler only if it finds none. And a handler that the program installs later
//! would take our faults. So we stand in front of `sigaction` and `signal`. Until a block is guarded, both only pass the call on.

use core::ffi::{CStr, c_int, c_void};
use core::mem::transmute;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use libc::sighandler_t;
use snugalloc::{Sigaction, beneath_own_handler};

type Signal = unsafe extern "C" fn(c_int, sighandler_t) -> sighandler_t;

weak_functions!("sig[an]*": "sigaction" => own sigaction, "signal" => own signal,);

// glibc's other names for them.
unsafe extern "C" {
    fn __sigaction(number: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> c_int;
    fn ssignal(number: c_int, handler: sighandler_t) -> sighandler_t;
}

/// The definition of `name` that comes after ours, which is `known` once it has been looked for. A static program has none to
/// look for, and gets glibc's `own`. Relaxed: every thread would store the same value.
fn next(name: &CStr, known: &AtomicPtr<c_void>, own: *mut c_void) -> *mut c_void {
    if known.load(Relaxed).is_null() {
        // SAFETY: the name ends in zero.
        let found = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) };
        known.store(if found.is_null() { own } else { found }, Relaxed);
    }
    known.load(Relaxed)
}

fn next_sigaction() -> Sigaction {
    static KNOWN: AtomicPtr<c_void> = AtomicPtr::new(null_mut());
    // SAFETY: both are functions of this type.
    unsafe { transmute::<*mut c_void, Sigaction>(next(c"sigaction", &KNOWN, __sigaction as *mut c_void)) }
}

fn next_signal() -> Signal {
    static KNOWN: AtomicPtr<c_void> = AtomicPtr::new(null_mut());
    // SAFETY: both are functions of this type.
    unsafe { transmute::<*mut c_void, Signal>(next(c"signal", &KNOWN, ssignal as *mut c_void)) }
}

/// # Safety
/// As for C's function.
unsafe extern "C" fn sigaction(
    number: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    // SAFETY: the caller guarantees the arguments.
    beneath_own_handler(number, || unsafe { next_sigaction()(number, new, old) })
}

/// # Safety
/// As for C's function.
unsafe extern "C" fn signal(number: c_int, handler: sighandler_t) -> sighandler_t {
    // SAFETY: the caller guarantees the arguments.
    beneath_own_handler(number, || unsafe { next_signal()(number, handler) })
}

/// Both are looked for now, which a signal handler could not do.
extern "C" fn at_start() {
    snugalloc::call_sigaction_through(next_sigaction());
    next_signal();
}

/// Ahead of the constructor that begins to guard blocks.
#[used]
#[unsafe(link_section = ".init_array.00001")]
static AT_START: extern "C" fn() = at_start;
