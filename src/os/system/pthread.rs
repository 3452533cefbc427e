//! Starting and ending a thread of our own, on Unix.

use core::ffi::c_void;
use core::ptr;
use std::io;
#[cfg(target_os = "linux")]
use {super::descriptor::Descriptor, super::futex, core::ffi::c_int, core::sync::atomic::AtomicU32};

pub(crate) type ThreadResult = *mut c_void;
pub(crate) type ThreadMain = extern "system" fn(*mut c_void) -> ThreadResult;

/// Runs `work` with every signal blocked, as any thread that it starts will have them.
pub fn with_no_signals<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the calls get places for plain values, and the first fills what the second reads.
    let before = unsafe {
        let (mut all, mut before) = core::mem::zeroed();
        libc::sigfillset(&raw mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &raw const all, &raw mut before);
        before
    };
    let result = work();
    // SAFETY: the call only reads the mask.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &raw const before, ptr::null_mut()) };
    result
}

type Start = extern "C" fn(*mut c_void) -> *mut c_void;

/// Starts a thread with a `stack` of that many bytes, or else with the C library's usual one. Gives its handle.
fn create(start: Start, argument: *mut c_void, stack: usize) -> io::Result<usize> {
    // SAFETY: each call gets places for plain values, which the calls before it have filled.
    unsafe {
        let (mut sized, mut thread) = core::mem::zeroed();
        libc::pthread_attr_init(&raw mut sized);
        libc::pthread_attr_setstacksize(&raw mut sized, stack);
        let mut attempt = |attributes| libc::pthread_create(&raw mut thread, attributes, start, argument);
        let status = if attempt(&raw const sized) == 0 { 0 } else { attempt(ptr::null()) };
        libc::pthread_attr_destroy(&raw mut sized);
        #[allow(clippy::unnecessary_cast, reason = "the handle's type differs between systems")]
        if status == 0 { Ok(thread as usize) } else { Err(io::Error::from_raw_os_error(status)) }
    }
}

/// Starts a thread with every signal blocked, and a small stack if the C library allows that. Gives its handle.
pub(crate) fn start_thread(main: ThreadMain) -> io::Result<usize> {
    const STACK: usize = 128 << 10;
    // SAFETY: on Unix the two calling conventions are one.
    let main = unsafe { core::mem::transmute::<ThreadMain, Start>(main) };
    with_no_signals(|| create(main, ptr::null_mut(), STACK))
}

/// Waits for `thread` to end.
///
/// # Safety
/// `thread` is from [`start_thread`], and is not used afterwards.
pub(crate) unsafe fn join(thread: usize) {
    // SAFETY: the caller guarantees that the handle is that of a thread which has not been joined.
    unsafe { libc::pthread_join(thread as _, ptr::null_mut()) };
}

/// Wakes whoever sleeps on `word`, and waits for `thread` to end. It gives up after some seconds, for an `exit` in a
/// signal handler may have a lock that the thread waits for.
///
/// # Safety
/// `thread` is from [`start_thread`], and is not used afterwards.
#[cfg(target_os = "linux")]
pub(crate) unsafe fn wake_and_join(word: &AtomicU32, thread: usize) {
    unsafe extern "C" {
        fn pthread_tryjoin_np(thread: libc::pthread_t, result: *mut *mut c_void) -> c_int;
    }
    futex::wake_all(word, futex::Scope::THIS_PROCESS);
    // SAFETY: the caller guarantees that the handle is that of a thread which has not been joined.
    let is_running = |_: &u32| unsafe { pthread_tryjoin_np(thread as _, ptr::null_mut()) } == libc::EBUSY;
    (0..20_000).take_while(is_running).for_each(|_| super::sleep(200));
}

/// Whether the main thread has ended by `pthread_exit`, and every other but this one too, and one more if it
/// `has_companion`. Linux then still lists the main thread, but no longer knows the program's file. No descriptor is
/// opened, which the program might notice.
#[cfg(any(target_os = "linux", target_os = "android"))]
pub(crate) fn is_last_thread(has_companion: bool) -> bool {
    /// The folder of the threads has a link for each, and two more.
    const MAIN_AND_THIS: usize = 2 + 2;
    // SAFETY: the paths end in zero, and each call writes only to its place.
    unsafe {
        let (mut tasks, mut path) = (core::mem::zeroed::<libc::stat>(), [0]);
        libc::readlink(c"/proc/self/exe".as_ptr(), path.as_mut_ptr(), 1) < 0
            && io::Error::last_os_error().raw_os_error() == Some(libc::ENOENT)
            && libc::stat(c"/proc/self/task".as_ptr(), &raw mut tasks) == 0
            && (MAIN_AND_THIS..=MAIN_AND_THIS + usize::from(has_companion))
                .contains(&(tasks.st_nlink as usize))
    }
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
pub(crate) fn is_last_thread(_has_companion: bool) -> bool {
    false
}

/// A bit for each signal, from 1 on, that the main thread had blocked when it ended. It is zero if Linux does not tell.
#[cfg(target_os = "linux")]
fn blocked_in_main() -> u64 {
    let (Some(file), room) = (Descriptor::open("/proc/self/status\0"), &mut [0; 4096]) else { return 0 };
    let mut lines = file.read(libc::SYS_read, room).split(|&byte| byte == b'\n');
    let digits = lines.find_map(|line| line.strip_prefix(b"SigBlk:\t")).unwrap_or_default();
    digits.iter().fold(0, |bits, &digit| bits << 4 | u64::from(char::from(digit).to_digit(16).unwrap_or(0)))
}

/// Blocks the signals that the main thread had blocked, and no others.
fn take_over_signals() {
    #[cfg(target_os = "linux")]
    // SAFETY: a set of signals is plain numbers, and the calls touch nothing else. They pass over a number that is none.
    unsafe {
        let (blocked, mut mask) = (blocked_in_main(), core::mem::zeroed());
        for signal in (1..=64).filter(|signal| blocked >> (signal - 1) & 1 != 0) {
            libc::sigaddset(&raw mut mask, signal);
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, &raw const mask, ptr::null_mut());
    }
}

/// For a thread of our own that is about to end because the program has none left. The C library calls `exit` on the
/// thread that ends last, and the program's handlers expect a stack and signals like the main thread's. So this starts
/// such a thread, which only waits for the caller's end. If it cannot, the caller at least takes the signals.
///
/// # Safety
/// Nobody else joins or detaches this thread.
pub(crate) unsafe fn leave_exit_to_an_ordinary_thread() {
    /// The main thread's on Linux, unless the user has set a limit.
    const USUAL_STACK: usize = 8 << 20;
    extern "C" fn outlive(thread: *mut c_void) -> *mut c_void {
        // SAFETY: the argument is the handle of the thread that started this one, and nobody else joins that.
        unsafe { libc::pthread_join(thread as _, ptr::null_mut()) };
        take_over_signals();
        ptr::null_mut()
    }
    // SAFETY: the calls get places for plain values, which the calls before them have filled.
    let (this, default_stack) = unsafe {
        let (mut usual, mut stack) = (core::mem::zeroed(), 0);
        libc::pthread_attr_init(&raw mut usual);
        libc::pthread_attr_getstacksize(&raw const usual, &raw mut stack);
        libc::pthread_attr_destroy(&raw mut usual);
        (libc::pthread_self(), stack)
    };
    #[allow(clippy::unnecessary_cast, reason = "the handle's type differs between systems")]
    if create(outlive, this as *mut c_void, default_stack.max(USUAL_STACK)).is_err() {
        take_over_signals();
    }
}
