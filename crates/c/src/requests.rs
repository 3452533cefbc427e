//! The reports that need the feature `profile`: the profile itself, the snapshot of the peak, and those that `snug run`
//! asks for while the program runs. Only for the last is a thread started.

use crate::fatal::say;
use crate::process::ALLOCATOR;
use crate::tls::local;
use core::ffi::{c_int, c_void};
use core::ptr::{null, null_mut};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use snugalloc::inspect::Snapshot;
use snugalloc::profile::Channel;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, OnceLock};

struct Session {
    channel: Channel,
    /// Saves the snapshot, if one is wanted.
    save: fn(),
}

static SESSION: OnceLock<Session> = OnceLock::new();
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

/// Its holder is brief, unless this is a signal handler that has interrupted it.
fn lock_peak() -> Option<MutexGuard<'static, Option<Snapshot>>> {
    (0..1000).find_map(|_| PEAK.try_lock().inspect_err(|_| std::thread::yield_now()).ok())
}

/// Two threads may come in either order.
fn keep_if_larger(snapshot: Snapshot) {
    let is_larger = |peak: &Snapshot| peak.stats().used_bytes > snapshot.stats().used_bytes;
    let peak = lock_peak().filter(|peak| !peak.as_ref().is_some_and(is_larger));
    drop(peak.map(|mut peak| peak.replace(snapshot)));
}

fn keep_peak() {
    if !ALLOCATOR.is_locked_here() {
        ALLOCATOR.snapshot().into_iter().for_each(keep_if_larger);
    }
}

/// Saves the snapshot of the peak, if one is kept.
pub fn save_peak(path: &Path) -> Option<io::Result<()>> {
    let snapshot = lock_peak()?.take()?;
    let saved = snapshot.save(path);
    keep_if_larger(snapshot);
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

/// Starts a thread with every signal blocked.
fn start_thread(main: extern "C" fn(*mut c_void) -> *mut c_void) -> Option<libc::pthread_t> {
    // SAFETY: a handle is a plain value, which the call fills.
    let create = || unsafe {
        let mut thread = core::mem::zeroed();
        (libc::pthread_create(&raw mut thread, null(), main, null_mut()) == 0).then_some(thread)
    };
    let thread = local().unsampled(|| snugalloc::with_no_signals(create));
    if thread.is_none() {
        say(b"snugalloc: cannot start a thread to report while the program runs\n");
    }
    thread
}

/// A program may close or replace any descriptor at any time. So each report has a thread with descriptors of its own,
/// which ends before its copies could keep a pipe open.
extern "C" fn report_apart(_: *mut c_void) -> *mut c_void {
    const UNSHARE: c_int = 2;
    // SAFETY: the calls change only this thread's table. Linux has the first since 5.9.
    let is_apart = unsafe {
        libc::syscall(libc::SYS_close_range, 3, u32::MAX, UNSHARE) == 0
            || libc::unshare(libc::CLONE_FILES) == 0
    };
    match SESSION.get().filter(|_| is_apart) {
        Some(session) => report(false, session.save),
        None => say(b"snugalloc: no snapshot or pins while the program runs: the system refuses close_range and unshare\n"),
    }
    null_mut()
}

extern "C" fn answer(_: *mut c_void) -> *mut c_void {
    if let Some(Session { channel, .. }) = SESSION.get() {
        // SAFETY: a set of signals is plain numbers. Zero is no signal, and is not added.
        unsafe {
            // The program may block the signal in all of its own threads.
            let mut only = core::mem::zeroed();
            libc::sigaddset(&raw mut only, channel.wishes().signal);
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &raw const only, null_mut());
        }
        let report = || {
            if let Some(thread) = start_thread(report_apart) {
                // SAFETY: the thread is new, and is joined once.
                unsafe { libc::pthread_join(thread, null_mut()) };
            }
        };
        // SAFETY: `listen` started this thread for the call, and has let go of its handle.
        unsafe { channel.answer(report) };
    }
    null_mut()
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
            libc::sigaction(wishes.signal, &raw const action, null_mut());
        }
    }
    if wishes.will_ask {
        start_thread(answer);
    }
}
