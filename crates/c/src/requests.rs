//! The reports that need the feature `profile`: the profile itself, the snapshot of the peak, and those that `snug run`
//! asks for while the program runs. Only for the last is a thread started.

use crate::fatal::say;
use crate::process::ALLOCATOR;
use crate::tls::local;
use core::ffi::{c_int, c_void};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use snugalloc::inspect::Snapshot;
use snugalloc::profile::Channel;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::{Mutex, OnceLock};

struct Session {
    channel: Channel,
    /// Saves the snapshot, if one is wanted.
    save: fn(),
}

static SESSION: OnceLock<Session> = OnceLock::new();
/// Nobody waits for it, because a signal handler may call `exit` under it.
static PEAK: Mutex<Option<Snapshot>> = Mutex::new(None);
/// It is held while a report is made, and tells whether that was the last.
static IS_OVER: Mutex<bool> = Mutex::new(false);

/// Begins the profile in the channel that `open` gives, and tells whether that is done. It runs inside the first call to
/// malloc, which the C library may then call again.
pub fn begin(open: impl FnOnce() -> Option<Option<File>>, save: fn()) -> bool {
    // Relaxed: a thread that is told no asks again.
    static HAS_BEGUN: AtomicBool = AtomicBool::new(false);
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    if !HAS_BEGUN.swap(true, Relaxed) {
        let join = |file: File| {
            let session =
                Channel::open(&file).ok().map(|channel| SESSION.get_or_init(|| Session { channel, save }))?;
            session.channel.begin(&file, &ALLOCATOR, keep_peak).then_some(())
        };
        if open().is_some_and(|file| file.and_then(join).is_none()) {
            say(b"snugalloc: cannot map the memory that snug run shares with the program\n");
        }
        IS_DONE.store(true, Relaxed);
    }
    IS_DONE.load(Relaxed)
}

fn keep_peak() {
    if !ALLOCATOR.is_interrupted()
        && let Ok(snapshot) = ALLOCATOR.snapshot()
    {
        drop(PEAK.try_lock().map(|mut peak| peak.replace(snapshot)));
    }
}

/// Saves the snapshot of the peak, if one is kept.
pub fn save_peak(path: &Path) -> Option<io::Result<()>> {
    let snapshot = PEAK.try_lock().ok()?.take()?;
    let saved = snapshot.save(path);
    drop(PEAK.try_lock().map(|mut peak| _ = peak.get_or_insert(snapshot)));
    Some(saved)
}

/// Brings the profile up to date, and runs `write`, unless the last report has been made.
pub fn report(is_last: bool, write: impl FnOnce()) {
    if let Ok(mut is_over) = IS_OVER.lock()
        && !*is_over
    {
        Channel::measure(&ALLOCATOR);
        local().unsampled(write);
        *is_over = is_last;
    }
}

extern "C" fn on_signal(_: c_int) {
    SESSION.get().inspect(|session| session.channel.ask());
}

extern "system" fn answer(_: *mut c_void) -> *mut c_void {
    if let Some(Session { channel, save }) = SESSION.get() {
        // SAFETY: a set of signals is plain numbers. Zero is no signal, and is not added.
        unsafe {
            // The program may block the signal in all of its own threads.
            let mut only = core::mem::zeroed();
            libc::sigaddset(&raw mut only, channel.wishes().signal);
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &raw const only, core::ptr::null_mut());
        }
        channel.answer(|| report(false, save));
    }
    core::ptr::null_mut()
}

/// The part of the start that cannot be made inside malloc.
pub fn listen() {
    extern "C" fn in_child() {
        Channel::leave(&ALLOCATOR);
    }
    let Some(wishes) = SESSION.get().map(|session| session.channel.wishes()) else { return };
    // SAFETY: an action is plain numbers, and the handlers are safe functions.
    unsafe {
        libc::pthread_atfork(None, None, Some(in_child));
        if wishes.signal != 0 {
            let mut action: libc::sigaction = core::mem::zeroed();
            (action.sa_sigaction, action.sa_flags) = (on_signal as *const () as usize, libc::SA_RESTART);
            libc::sigaction(wishes.signal, &raw const action, core::ptr::null_mut());
        }
    }
    if wishes.will_ask && local().unsampled(|| Channel::start_thread(answer)).is_err() {
        say(b"snugalloc: cannot start the thread that reports while the program runs\n");
    }
}
