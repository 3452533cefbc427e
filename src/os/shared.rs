//! Waiting on a word that another process has too.

use super::system::futex::{self, Scope};
use core::sync::atomic::AtomicU32;

/// Waits for up to `millis`, under a second, unless `word` has another value or until it is woken.
pub(crate) fn sleep_while(word: &AtomicU32, value: u32, millis: u32) {
    futex::sleep_while(word, value, millis * 1000, Scope::SHARED);
}

pub(crate) fn wake(word: &AtomicU32) {
    futex::wake_all(word, Scope::SHARED);
}
