//! Sleeping on a word of this process and waking a sleeper, by Linux's futex or what another system has for it.
//!
//! `sleep_while(word, value, micros)` returns if `word` has another value, when the thread is woken, or after `micros`,
//! which are under a second. It may also return early. `wake_one(word)` wakes one thread that sleeps there.

use core::sync::atomic::AtomicU32;

cfg_select! {
    any(target_os = "linux", target_os = "android") => {
        use super::futex::{self, Scope};

        pub(crate) fn sleep_while(word: &AtomicU32, value: u32, micros: u32) {
            futex::sleep_while(word, value, micros, Scope::THIS_PROCESS);
        }

        pub(crate) fn wake_one(word: &AtomicU32) {
            futex::wake(word, 1, Scope::THIS_PROCESS);
        }
    }
    windows => {
        use windows_sys::Win32::System::Threading::{WaitOnAddress, WakeByAddressSingle};

        pub(crate) fn sleep_while(word: &AtomicU32, value: u32, micros: u32) {
            let (word, millis) = (word.as_ptr().cast(), micros.div_ceil(1000));
            // SAFETY: the call only reads the two words.
            unsafe { WaitOnAddress(word, (&raw const value).cast(), size_of::<u32>(), millis) };
        }

        pub(crate) fn wake_one(word: &AtomicU32) {
            // SAFETY: the word is only named.
            unsafe { WakeByAddressSingle(word.as_ptr().cast()) };
        }
    }
    target_os = "freebsd" => {
        use core::ptr::{null_mut, without_provenance_mut};

        pub(crate) fn sleep_while(word: &AtomicU32, value: u32, micros: u32) {
            let mut time = libc::timespec { tv_sec: 0, tv_nsec: (micros * 1000) as _ };
            let (wait, size) = (libc::UMTX_OP_WAIT_UINT_PRIVATE, without_provenance_mut(size_of_val(&time)));
            // SAFETY: the call only reads the word and the time, whose size it is told.
            unsafe { libc::_umtx_op(word.as_ptr().cast(), wait, value as _, size, (&raw mut time).cast()) };
        }

        pub(crate) fn wake_one(word: &AtomicU32) {
            // SAFETY: the word is only named.
            unsafe { libc::_umtx_op(word.as_ptr().cast(), libc::UMTX_OP_WAKE_PRIVATE, 1, null_mut(), null_mut()) };
        }
    }
    target_os = "macos" => {
        // The documented `os_sync_wait_on_address` needs macOS 14.4. These lie under it, and are there from 10.12.
        unsafe extern "C" {
            fn __ulock_wait(operation: u32, word: *mut u32, value: u64, micros: u32) -> i32;
            fn __ulock_wake(operation: u32, word: *mut u32, value: u64) -> i32;
        }
        const COMPARE_AND_WAIT: u32 = 1;

        pub(crate) fn sleep_while(word: &AtomicU32, value: u32, micros: u32) {
            // SAFETY: the call only reads the word. It takes a time of zero for no limit.
            unsafe { __ulock_wait(COMPARE_AND_WAIT, word.as_ptr(), value.into(), micros.max(1)) };
        }

        pub(crate) fn wake_one(word: &AtomicU32) {
            // SAFETY: the word is only named.
            unsafe { __ulock_wake(COMPARE_AND_WAIT, word.as_ptr(), 0) };
        }
    }
    _ => {
        /// With no such call, the word is read again after pauses that double from 50 µs.
        pub(crate) fn sleep_while(word: &AtomicU32, value: u32, micros: u32) {
            let mut slept = 0;
            // Relaxed: the caller reads again whatever it waits for.
            while slept < micros && word.load(core::sync::atomic::Ordering::Relaxed) == value {
                let pause = slept.max(50).min(micros - slept);
                super::sleep(pause);
                slept += pause;
            }
        }

        pub(crate) fn wake_one(_word: &AtomicU32) {}
    }
}
