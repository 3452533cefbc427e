//! Waiting on a word that another process has too.

use super::system::keeping_errno;
use core::sync::atomic::AtomicU32;

/// Waits for up to `millis`, under a second, unless `word` has another value or until it is woken.
pub(crate) fn sleep_while(word: &AtomicU32, value: u32, millis: u32) {
    let time = libc::timespec { tv_sec: 0, tv_nsec: i64::from(millis) * 1_000_000 };
    // SAFETY: the call only reads the word and the time.
    keeping_errno(|| unsafe {
        libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAIT, value, &raw const time)
    });
}

pub(crate) fn wake(word: &AtomicU32) {
    // SAFETY: the word is only named.
    keeping_errno(|| unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, i32::MAX) });
}
