//! Standing in front of the program's handler for `SIGSEGV`.
//!
//! The program may install a handler at any time, and so replace ours. Ours is then put in front again, at the next chance.
//! The program's may have kept ours as the one to pass faults on to. So each time it is another function that goes in front,
//! with a link of its own, as if another library had done so. Faults then never go round in a circle.
//!
//! The C library does better, for it sees the program's `sigaction` and `signal`: the program never learns of our handler.

use super::context::Access;
use crate::os::system::keeping_errno;
use core::ffi::{c_int, c_void};
use core::ptr::null;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicUsize};
use std::sync::OnceLock;

/// The type of C's `sigaction`. Not public API.
pub type Sigaction = unsafe extern "C" fn(c_int, *const libc::sigaction, *mut libc::sigaction) -> c_int;
type Handler = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

const HANDLERS: [Handler; 8] =
    [handle::<0>, handle::<1>, handle::<2>, handle::<3>, handle::<4>, handle::<5>, handle::<6>, handle::<7>];

/// The action that one of ours has replaced. Its mask is ours too. Relaxed: it is written before the system call that
/// installs ours.
struct Link {
    handler: AtomicUsize,
    flags: AtomicI32,
}

static LINKS: [Link; HANDLERS.len()] =
    [const { Link { handler: AtomicUsize::new(0), flags: AtomicI32::new(0) } }; HANDLERS.len()];
/// How many links are in use, and the process that last put a handler in front. Relaxed: [`IS_CHANGING`] guards them.
static DEPTH: AtomicUsize = AtomicUsize::new(0);
static PROCESS: AtomicU32 = AtomicU32::new(0);
/// Acquire and release: it is a lock, which nobody waits for.
static IS_CHANGING: AtomicBool = AtomicBool::new(false);
static ON_FAULT: OnceLock<fn(&Access)> = OnceLock::new();
static SIGACTION: OnceLock<Sigaction> = OnceLock::new();

/// Has `on_fault` hear of each fault, once a handler is in front. Every call gives the same function.
pub(crate) fn report_to(on_fault: fn(&Access)) {
    _ = ON_FAULT.set(on_fault);
}

/// For the C library, which defines `sigaction` itself, and gives the one beneath. Not public API.
pub fn call_sigaction_through(beneath: Sigaction) {
    _ = SIGACTION.set(beneath);
}

pub(crate) fn is_c_library() -> bool {
    SIGACTION.get().is_some()
}

/// Installs the `new` action for `SIGSEGV`, if there is one, and gives the old.
fn exchange(new: Option<&libc::sigaction>) -> libc::sigaction {
    let sigaction = SIGACTION.get().copied().unwrap_or(libc::sigaction);
    // SAFETY: an action is plain numbers. A new one has one of our handlers, or is one that was installed before.
    keeping_errno(|| unsafe {
        let mut old = core::mem::zeroed();
        sigaction(libc::SIGSEGV, new.map_or(null(), core::ptr::from_ref), &raw mut old);
        old
    })
}

/// # Safety
/// The arguments are those that the kernel gives a handler, or else null.
unsafe extern "C" fn handle<const LINK: usize>(
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
) {
    // SAFETY: the caller guarantees the arguments.
    unsafe { pass_on(&LINKS[LINK], signal, info, context) };
}

/// # Safety
/// As for [`handle`].
#[inline(never)]
unsafe fn pass_on(link: &Link, signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the caller guarantees the arguments. The link's handler is the program's, and one that takes only the number
    // ignores the others.
    unsafe {
        // Another code means that some process has sent the signal.
        let fault = info.as_ref().filter(|info| info.si_code > 0);
        if let Some((info, (context, on_fault))) =
            fault.zip(context.cast::<libc::ucontext_t>().as_ref().zip(ON_FAULT.get()))
        {
            on_fault(&Access::of(info.si_addr().addr(), context));
        }
        match link.handler.load(Relaxed) {
            libc::SIG_IGN if fault.is_none() => {}
            libc::SIG_DFL | libc::SIG_IGN => {
                // A fault comes again once this returns, and then ends the process with the right registers.
                exchange(Some(&core::mem::zeroed()));
                fault.is_none().then(|| libc::raise(signal));
            }
            handler => core::mem::transmute::<usize, Handler>(handler)(signal, info, context),
        }
    }
}

/// Runs `change` unless another thread, or a call that this one has interrupted, is changing the handlers.
fn if_alone(change: impl FnOnce()) {
    if !IS_CHANGING.swap(true, Acquire) {
        change();
        IS_CHANGING.store(false, Release);
    }
}

/// Ours gets the mask and the flags of the program's handler, so that one runs just as the kernel would have run it.
fn put_in_front() {
    let (current, depth) = (exchange(None), DEPTH.load(Relaxed));
    PROCESS.store(std::process::id(), Relaxed);
    let is_ours = HANDLERS.iter().any(|&ours| ours as usize == current.sa_sigaction);
    if let Some((link, &ours)) = LINKS.get(depth).zip(HANDLERS.get(depth)).filter(|_| !is_ours) {
        link.handler.store(current.sa_sigaction, Relaxed);
        link.flags.store(current.sa_flags, Relaxed);
        let front = libc::sigaction {
            sa_sigaction: ours as usize,
            sa_flags: current.sa_flags | libc::SA_SIGINFO,
            ..current
        };
        let replaced = exchange(Some(&front));
        if replaced.sa_sigaction == current.sa_sigaction {
            DEPTH.store(depth + 1, Relaxed);
        } else {
            // Another thread has just installed that one.
            exchange(Some(&replaced));
        }
    }
}

/// Puts back what our newest handler has replaced, if that is in front, and tells whether it was.
fn step_back() -> bool {
    let (current, newest) = (exchange(None), DEPTH.load(Relaxed).wrapping_sub(1));
    let link = LINKS.get(newest).filter(|_| HANDLERS[newest] as usize == current.sa_sigaction);
    link.inspect(|link| {
        exchange(Some(&libc::sigaction {
            sa_sigaction: link.handler.load(Relaxed),
            sa_flags: link.flags.load(Relaxed),
            ..current
        }));
        DEPTH.store(newest, Relaxed);
    })
    .is_some()
}

/// Sees to it that a handler of ours is in front, unless the program has replaced all of them.
pub(crate) fn take_over() {
    if_alone(put_in_front);
}

/// Takes our handlers away as far as they are in front, because their code is about to go.
pub(crate) fn give_up() {
    if DEPTH.load(Relaxed) > 0 {
        if_alone(|| while step_back() {});
    }
}

/// Runs `call`, in which the program reads or sets the action for `signal`, as if we had no handler. Not public API.
pub fn beneath_own_handler<T>(signal: c_int, call: impl Fn() -> T) -> T {
    let mut result = None;
    // The child of a `vfork` has handlers of its own, but these variables are its parent's.
    if signal == libc::SIGSEGV && DEPTH.load(Relaxed) > 0 && PROCESS.load(Relaxed) == std::process::id() {
        if_alone(|| {
            step_back();
            result = Some(call());
            put_in_front();
        });
    }
    result.unwrap_or_else(call)
}
