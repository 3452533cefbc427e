//! The thread that this code may start. It uses no allocator and gets no signals. Where Linux has `/proc`, it
//! ends when it is the last.

use super::system;
use core::sync::atomic::Ordering::{self, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::io;

const OFF: u32 = 0;
const ON: u32 = 1;
/// Relaxed: it publishes nothing. The system orders a thread's start and its end.
static STATE: AtomicU32 = AtomicU32::new(OFF);
/// The system's handle, once the thread has been started. Acquire and release: the handle is whole when it is read.
static THREAD: AtomicUsize = AtomicUsize::new(0);

/// Whether there is a second thread that is not the program's: the one that answers `snug run`. Relaxed: it is a hint.
static HAS_GUEST: AtomicBool = AtomicBool::new(false);

/// Starts the thread on `work`, unless it has been started before.
pub(crate) fn start(work: system::ThreadMain) -> io::Result<()> {
    if STATE.compare_exchange(OFF, ON, Relaxed, Relaxed).is_err() {
        return Ok(());
    }
    let started = system::keeping_errno(|| system::start_thread(work));
    started.map(|thread| THREAD.store(thread, Ordering::Release)).inspect_err(|_| STATE.store(OFF, Relaxed))
}

/// In the child of a `fork`, starts the thread again if the parent had it.
#[cfg(unix)]
pub(crate) fn restart(work: system::ThreadMain) {
    THREAD.store(0, Relaxed);
    HAS_GUEST.store(false, Relaxed);
    if STATE.compare_exchange(ON, OFF, Relaxed, Relaxed).is_ok() {
        _ = start(work);
    }
}

/// For the thread itself: waits for `millis`, under a second, and tells whether to go on.
pub(crate) fn rest(millis: u32) -> bool {
    system::sleep_while(&STATE, ON, millis * 1000);
    STATE.load(Relaxed) == ON && !system::is_last_thread(HAS_GUEST.load(Relaxed))
}

#[cfg(has_sampler)]
pub(crate) fn note_guest() {
    HAS_GUEST.store(true, Relaxed);
}

/// For that thread itself: whether the program has none left.
#[cfg(has_sampler)]
pub(crate) fn is_guest_alone() -> bool {
    system::is_last_thread(STATE.load(Relaxed) == ON)
}

/// Ends the thread for good, because its code is about to go.
#[cfg(target_os = "linux")]
pub(crate) fn stop() {
    const STOPPED: u32 = 2;
    STATE.store(STOPPED, Relaxed);
    match THREAD.swap(0, Ordering::Acquire) {
        0 => {}
        // SAFETY: the handle is from `start_thread`, and is given up once.
        thread => unsafe { system::wake_and_join(&STATE, thread) },
    }
}
