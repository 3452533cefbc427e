//! The one background thread that this code may start. It allocates nothing and gets no signals. Where Linux has
//! `/proc`, it ends when the program has no thread left.

use super::system;
use core::sync::atomic::Ordering::{self, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::io;

const OFF: u32 = 0;
const ON: u32 = 1;
const ENDING: u32 = 2;
/// It is never started again.
#[cfg(unix)]
const STOPPED: u32 = 3;
/// Relaxed: it publishes nothing. The system orders a thread's start and its end.
static STATE: AtomicU32 = AtomicU32::new(OFF);
/// The system's handle, once the thread has been started. Acquire and release: the handle is whole when it is read.
static THREAD: AtomicUsize = AtomicUsize::new(0);

/// Whether there is a second thread that is not the program's: the one that answers `snug run`. Relaxed: it is a hint.
static HAS_GUEST: AtomicBool = AtomicBool::new(false);

/// Starts the thread on `work`, unless it is running.
pub(crate) fn start(work: system::ThreadMain) -> io::Result<()> {
    if STATE.compare_exchange(OFF, ON, Relaxed, Relaxed).is_err() {
        return Ok(());
    }
    let started = system::keeping_errno(|| system::start_thread(work));
    started.map(|thread| THREAD.store(thread, Ordering::Release)).inspect_err(|_| STATE.store(OFF, Relaxed))
}

/// Ends the thread, if it is running, and waits for that. It may be started again.
pub(crate) fn end() {
    if STATE.compare_exchange(ON, ENDING, Relaxed, Relaxed).is_err() {
        return;
    }
    system::wake_one(&STATE);
    // Another thread may be in the middle of starting it, and may yet fail.
    let handle =
        || Some(THREAD.swap(0, Ordering::Acquire)).filter(|&it| it != 0 || STATE.load(Relaxed) != ENDING);
    match super::wait::until(handle) {
        0 => {}
        // SAFETY: the handle is from `start_thread`, and is given up once.
        thread => unsafe { system::join(thread) },
    }
    _ = STATE.compare_exchange(ENDING, OFF, Relaxed, Relaxed);
}

/// In the child of a `fork`, starts the thread again if the parent had it.
#[cfg(unix)]
pub(crate) fn restart(work: system::ThreadMain) {
    THREAD.store(0, Relaxed);
    HAS_GUEST.store(false, Relaxed);
    _ = STATE.compare_exchange(ENDING, OFF, Relaxed, Relaxed);
    if STATE.compare_exchange(ON, OFF, Relaxed, Relaxed).is_ok() {
        _ = start(work);
    }
}

/// Waits for `millis`, under a second, and tells whether to go on.
///
/// # Safety
/// This is the thread that [`start`] started, and it ends once it is told not to go on.
pub(crate) unsafe fn rest(millis: u32) -> bool {
    system::sleep_while(&STATE, ON, millis * 1000);
    let is_on = STATE.load(Relaxed) == ON;
    let is_last = is_on && system::is_last_thread(HAS_GUEST.load(Relaxed));
    #[cfg(unix)]
    if is_last {
        THREAD.store(0, Relaxed);
        STATE.store(STOPPED, Relaxed);
        // SAFETY: only `end` and `stop` join this thread. Nobody is left to be calling those, and later they find no handle.
        unsafe { system::leave_exit_to_an_ordinary_thread() };
    }
    is_on && !is_last
}

#[cfg(has_sampler)]
pub(crate) fn note_guest() {
    HAS_GUEST.store(true, Relaxed);
}

/// For the thread that answers `snug run`: whether the program has no thread left, so that this one must end too.
///
/// # Safety
/// Nobody joins or detaches this thread, and it ends once it is told to.
#[cfg(has_sampler)]
pub(crate) unsafe fn must_guest_end() -> bool {
    let is_last = system::is_last_thread(STATE.load(Relaxed) == ON);
    if is_last {
        // SAFETY: the caller guarantees that nobody else joins this thread.
        unsafe { system::leave_exit_to_an_ordinary_thread() };
    }
    is_last
}

/// Ends the thread for good, because its code is about to go.
#[cfg(target_os = "linux")]
pub(crate) fn stop() {
    STATE.store(STOPPED, Relaxed);
    match THREAD.swap(0, Ordering::Acquire) {
        0 => {}
        // SAFETY: the handle is from `start_thread`, and is given up once.
        thread => unsafe { system::wake_and_join(&STATE, thread) },
    }
}
