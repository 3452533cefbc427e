//! The system's calls, with one name and one meaning on every system. Only `os` may touch it.

mod address_wait;
#[cfg(target_os = "linux")]
pub(crate) mod descriptor;
mod environment;
#[cfg(any(target_os = "linux", target_os = "android"))]
pub(crate) mod futex;
#[cfg(has_guard)]
pub(crate) mod protection;
#[cfg(unix)]
mod pthread;
#[cfg(target_os = "linux")]
pub(crate) mod residence;
#[cfg(target_os = "linux")]
pub(crate) mod tasks;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

pub(crate) use address_wait::{sleep_while, wake_one};
pub(crate) use environment::*;
#[cfg(target_os = "linux")]
pub use pthread::with_no_signals;
#[cfg(windows)]
pub(crate) use windows::*;
#[cfg(unix)]
pub(crate) use {pthread::*, unix::*};

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A call that the system may refuse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Syscall {
    Map,
    #[cfg(windows)]
    Commit,
    Unmap,
    Remap,
    Advise,
}

/// Every call that can fail passes through here, where tests count and refuse them.
#[inline]
fn attempt<T>(_call: Syscall, work: impl FnOnce() -> Option<T>) -> Option<T> {
    #[cfg(test)]
    if super::test_seam::refuses(_call) {
        return None;
    }
    keeping_errno(work)
}

/// The size of a transparent huge page, where pages are of 4 KiB.
pub(crate) const HUGE_PAGE: usize = 2 << 20;

/// The terminal that standard output goes to.
#[derive(Clone, Copy)]
pub(crate) struct Terminal {
    /// Zero if it is not known.
    pub(crate) width: usize,
    pub(crate) has_color: bool,
}

/// Runs `work`, and puts `errno` back as it was: C's `free` must not change it.
#[cfg(target_os = "linux")]
pub(crate) fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(counted)]
    crate::support::sync::counted::note(crate::support::sync::counted::Event::SystemCall);
    // SAFETY: the call has no conditions, and gives this thread's own `errno`.
    let (errno, before) = unsafe { (libc::__errno_location(), *libc::__errno_location()) };
    let result = work();
    // SAFETY: the pointer is to this thread's own `errno`.
    unsafe { *errno = before };
    result
}

/// Other systems need nothing, because snugalloc's C library is for Linux alone.
#[cfg(not(target_os = "linux"))]
pub(crate) fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// Runs `work`, which may block, as an allocator must: `errno` is kept, and the thread is not cancelled.
pub fn unnoticed<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_os = "linux")]
    let work = || {
        unsafe extern "C" {
            fn pthread_setcancelstate(state: i32, old: *mut i32) -> i32;
        }
        const DISABLE: i32 = 1;
        let mut state = DISABLE;
        // SAFETY: both calls get a valid state, and a place for the old one.
        unsafe {
            pthread_setcancelstate(DISABLE, &raw mut state);
            let result = work();
            pthread_setcancelstate(state, &raw mut state);
            result
        }
    };
    keeping_errno(work)
}

#[cfg(not(target_os = "linux"))]
fn set_first_bits(bits: &mut [usize], count: usize) {
    const BITS: usize = usize::BITS as usize;
    (0..count.min(bits.len() * BITS)).for_each(|bit| bits[bit / BITS] |= 1 << (bit % BITS));
}

/// The logarithm of the page's size, or zero until it has been asked for. Relaxed: every thread would store the same value.
static PAGE_BITS: AtomicU32 = AtomicU32::new(0);

#[inline]
pub(crate) fn page_size() -> usize {
    #[cold]
    fn learn() {
        PAGE_BITS.store(ask_page_size().ilog2(), Relaxed);
    }
    if PAGE_BITS.load(Relaxed) == 0 {
        learn();
    }
    known_page_size()
}

/// As [`page_size`], for code that is sure to come after a call of that. It has no branch, and the
/// compiler divides by it with a shift.
#[inline(always)]
pub(crate) fn known_page_size() -> usize {
    1 << (PAGE_BITS.load(Relaxed) % usize::BITS)
}
