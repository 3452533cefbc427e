//! Linux's `futex`: sleeping while a word has a value, and waking those who do.

use super::keeping_errno;
use core::ffi::{c_int, c_long, c_void};
use core::sync::atomic::AtomicU32;

/// The number of `futex_time64`, which 32-bit processors have beside the older call, or in its place.
const WITH_TIME_64: c_long = 422;
#[allow(clippy::unnecessary_cast, reason = "the number's type differs between processors")]
const CALL: c_long = cfg_select! {
    target_arch = "riscv32" => WITH_TIME_64,
    _ => libc::SYS_futex as c_long,
};
/// Whether the call reads a time as two numbers of 64 bits, and not of 32. The C library's `timespec` cannot tell: it
/// may have a 64-bit `time_t` on any processor, and the older call would read that as no time at all.
const READS_WIDE_TIME: bool = CALL == WITH_TIME_64
    || cfg!(any(target_pointer_width = "64", target_arch = "x86_64", target_arch = "aarch64"));

/// Who may use the word.
#[derive(Clone, Copy)]
pub(crate) struct Scope(c_int);

impl Scope {
    pub(crate) const THIS_PROCESS: Scope = Scope(libc::FUTEX_PRIVATE_FLAG);
    /// For a word in memory that another process has too.
    #[cfg(has_sampler)]
    pub(crate) const SHARED: Scope = Scope(0);
}

/// Waits for up to `micros`, under a second, unless `word` has another value or until it is woken.
pub(crate) fn sleep_while(word: &AtomicU32, value: u32, micros: u32, Scope(scope): Scope) {
    let (wide, narrow) = ([0, u64::from(micros) * 1000], [0, micros * 1000]);
    let time: *const c_void = if READS_WIDE_TIME { wide.as_ptr().cast() } else { narrow.as_ptr().cast() };
    // SAFETY: the call only reads the word and the time.
    let sleep = || unsafe { libc::syscall(CALL, word.as_ptr(), libc::FUTEX_WAIT | scope, value, time) };
    #[cfg(test)]
    let sleep = || crate::os::test_seam::count_sleep(micros, sleep());
    keeping_errno(sleep);
}

/// Whether there is memory at `address`, a multiple of 4, and it holds `value`. The kernel looks, so nothing can fault.
#[cfg(target_os = "linux")]
pub(super) fn is_at(address: usize, value: u32) -> bool {
    let (wait, no_time) = (libc::FUTEX_WAIT | Scope::THIS_PROCESS.0, [0_u64; 2]);
    keeping_errno(|| {
        // SAFETY: the call only reads the word and the time.
        let is_woken = unsafe { libc::syscall(CALL, address, wait, value, no_time.as_ptr()) } == 0;
        is_woken
            || matches!(std::io::Error::last_os_error().raw_os_error(), Some(libc::ETIMEDOUT | libc::EINTR))
    })
}

/// Wakes up to `count` sleepers.
pub(crate) fn wake(word: &AtomicU32, count: c_int, Scope(scope): Scope) {
    // SAFETY: the word is only named.
    keeping_errno(|| unsafe { libc::syscall(CALL, word.as_ptr(), libc::FUTEX_WAKE | scope, count) });
}

#[cfg(target_os = "linux")]
pub(crate) fn wake_all(word: &AtomicU32, scope: Scope) {
    wake(word, c_int::MAX, scope);
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use std::time::{Duration, Instant};

    #[test]
    fn a_sleep_lasts_its_time_unless_the_word_has_changed() {
        let start = Instant::now();
        sleep_while(&AtomicU32::new(0), 0, 20_000, Scope::THIS_PROCESS);
        assert!(start.elapsed() >= Duration::from_millis(20));
        // These would take an hour.
        (0..4000).for_each(|_| sleep_while(&AtomicU32::new(1), 0, 900_000, Scope::THIS_PROCESS));
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_word_is_compared_even_where_there_is_no_memory() {
        let word = AtomicU32::new(7);
        let address = word.as_ptr().expose_provenance();
        assert_eq!([is_at(address, 7), is_at(address, 8), is_at(4, 0)], [true, false, false]);
    }
}
