//! The thread that makes reports while the program runs, so that an idle one answers too.

use crate::fatal::say;
use crate::tls::local;
use core::ffi::{c_int, c_void};
use core::ptr::{null, null_mut};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use core::time::Duration;
use snugalloc::profile::Channel;
use std::path::Path;
use std::sync::OnceLock;

/// What the thread does.
pub struct Reporter {
    pub channel: Channel,
    /// How often it reports unasked.
    pub every: Option<Duration>,
    pub report: fn(),
}

/// Relaxed: it publishes nothing.
static IS_DISMISSED: AtomicBool = AtomicBool::new(false);

/// The thread learns from `/proc` that the program has no thread left. Where that is not mounted, as after `chroot`, it would
/// keep the process alive for ever. So it then ends with the thread that calls this, which is the main one.
fn watch_main_thread() {
    extern "C" fn at_its_end(_: *mut c_void) {
        IS_DISMISSED.store(!Path::new("/proc/self/task").exists(), Relaxed);
    }
    // The child of a `fork` has its parent's key. Nothing else runs meanwhile.
    static KEY: OnceLock<Option<libc::pthread_key_t>> = OnceLock::new();
    let mut key = 0;
    // SAFETY: the first call fills the key. The value only has to be other than null, and the destructor is a safe function.
    unsafe {
        let key = KEY
            .get_or_init(|| (libc::pthread_key_create(&raw mut key, Some(at_its_end)) == 0).then_some(key));
        key.map(|key| libc::pthread_setspecific(key, core::ptr::dangling()));
    }
    IS_DISMISSED.store(false, Relaxed);
}

type Main = extern "C" fn(*mut c_void) -> *mut c_void;

/// # Safety
/// `argument` is that of a thread which [`Reporter::start_thread`] has started.
unsafe fn reporter_at(argument: *mut c_void) -> &'static Reporter {
    // SAFETY: the caller guarantees that it is from a reference which lasts for ever.
    unsafe { &*argument.cast() }
}

/// A program may close or replace any descriptor at any time. So each report has a thread with descriptors of its own,
/// which ends before its copies could keep a pipe open.
extern "C" fn report_apart(argument: *mut c_void) -> *mut c_void {
    /// Linux's `CLOSE_RANGE_UNSHARE`: the thread first gets a table of its own.
    const UNSHARE: c_int = 2;
    // SAFETY: the calls change only this thread's table. Linux has the first since 5.9.
    let is_apart = unsafe {
        libc::syscall(libc::SYS_close_range, 3, u32::MAX, UNSHARE) == 0
            || libc::unshare(libc::CLONE_FILES) == 0
    };
    if is_apart {
        // SAFETY: `start_thread` has started this thread.
        (unsafe { reporter_at(argument) }.report)();
    } else {
        say(b"snugalloc: no report while the program runs: the system refuses close_range and unshare\n");
    }
    null_mut()
}

extern "C" fn answer(argument: *mut c_void) -> *mut c_void {
    // SAFETY: `start_thread` has started this thread.
    let reporter = unsafe { reporter_at(argument) };
    // SAFETY: a set of signals is plain numbers. Zero is no signal, and is not added.
    unsafe {
        // The program may block the signal in all of its own threads.
        let mut only = core::mem::zeroed();
        libc::sigaddset(&raw mut only, reporter.channel.wishes().signal);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &raw const only, null_mut());
    }
    let report = || {
        if let Some(thread) = reporter.start_thread(report_apart) {
            // SAFETY: the thread is new, and is joined once.
            unsafe { libc::pthread_join(thread, null_mut()) };
        }
    };
    // SAFETY: `start` has started this thread for the call, and has let go of its handle.
    unsafe { reporter.channel.answer(reporter.every, report, || IS_DISMISSED.load(Relaxed)) };
    null_mut()
}

impl Reporter {
    /// Starts a thread with every signal blocked.
    fn start_thread(&'static self, main: Main) -> Option<libc::pthread_t> {
        // SAFETY: a handle is a plain value, which the call fills.
        let create = || unsafe {
            let (mut thread, argument) = (core::mem::zeroed(), core::ptr::from_ref(self).cast_mut().cast());
            (libc::pthread_create(&raw mut thread, null(), main, argument) == 0).then_some(thread)
        };
        let thread = local().unsampled(|| snugalloc::with_no_signals(create));
        if thread.is_none() {
            say(b"snugalloc: cannot start a thread to report while the program runs\n");
        }
        thread
    }

    /// Starts the thread, if any report will be asked for.
    pub fn start(&'static self) {
        if self.channel.wishes().will_ask {
            local().unsampled(watch_main_thread);
            self.start_thread(answer);
        }
    }
}
