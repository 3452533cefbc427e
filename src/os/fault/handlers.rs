//! Standing in front of the program's handler for `SIGSEGV`.
//!
//! The program may install a handler at any time, and so replace ours. Ours is then put in front again, at the next chance.
//! The program's may have kept ours as the one to pass faults on to. So each time it is another function that goes in front,
//! with a link of its own, as if another library had done so. Faults then never go round in a circle.
//!
//! The C library does better, for it sees the program's `sigaction` and `signal`: the program never learns of our handler.

use super::context::Access;
use crate::os::system::keeping_errno;
use crate::os::{thread, wait};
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
/// How many links are in use, and the process that last put a handler in front. Relaxed: [`CHANGER`] guards them.
static DEPTH: AtomicUsize = AtomicUsize::new(0);
static PROCESS: AtomicU32 = AtomicU32::new(0);
/// The id of the thread that is changing the handlers, or zero. Acquire and release: it is a lock.
static CHANGER: AtomicUsize = AtomicUsize::new(0);
/// Whether this code is about to go. Relaxed: only the thread that unloads it still runs it.
static HAS_GIVEN_UP: AtomicBool = AtomicBool::new(false);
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
/// While the action has `SA_SIGINFO`, the last two arguments are those that the kernel gave its handler, or else null.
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
        // The program may have put this handler back by `signal`, or be calling it from one that takes only the number.
        let info_is_known = exchange(None).sa_flags & libc::SA_SIGINFO != 0;
        // Another code means that some process has sent the signal.
        let fault = if info_is_known { info.as_ref() } else { None }.filter(|info| info.si_code > 0);
        if let Some((info, on_fault)) = fault.zip(ON_FAULT.get())
            && let Some(context) = context.cast::<libc::ucontext_t>().as_ref()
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

/// Runs `change` once no other thread is changing the handlers, unless that takes long or this call has interrupted a change.
fn when_alone(change: impl FnOnce()) {
    let attempt = |round: u32| match CHANGER.compare_exchange(0, thread::id(), Acquire, Relaxed) {
        Ok(_) => Some(true),
        Err(changer) if changer == thread::id() => Some(false),
        Err(_) => (wait::pause(round), None).1,
    };
    if (0..wait::BRIEF).find_map(attempt) == Some(true) {
        change();
        CHANGER.store(0, Release);
    }
}

/// The number of the link of `action`, if that is one of ours.
fn link_of(action: &libc::sigaction) -> Option<usize> {
    HANDLERS.iter().position(|&ours| ours as usize == action.sa_sigaction)
}

/// Ours gets the mask and the flags of the program's handler, so that one runs just as the kernel would have run it.
fn put_in_front() {
    let (current, depth) = (exchange(None), DEPTH.load(Relaxed));
    if let Some((link, &ours)) =
        LINKS.get(depth).zip(HANDLERS.get(depth)).filter(|_| link_of(&current).is_none())
    {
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
            PROCESS.store(std::process::id(), Relaxed);
        } else {
            // Another thread has just installed that one.
            exchange(Some(&replaced));
        }
    }
}

/// Puts back what our handler has replaced, if one is in front, and tells whether it was. The program has left any newer ones
/// behind by putting this one back.
fn step_back() -> bool {
    let current = exchange(None);
    let restore = |&number: &usize| {
        let (sa_sigaction, sa_flags) =
            (LINKS[number].handler.load(Relaxed), LINKS[number].flags.load(Relaxed));
        exchange(Some(&libc::sigaction { sa_sigaction, sa_flags, ..current }));
        DEPTH.store(number, Relaxed);
    };
    link_of(&current).inspect(restore).is_some()
}

/// Sees to it that a handler of ours is in front, unless the program has replaced all of them.
pub(crate) fn take_over() {
    if !HAS_GIVEN_UP.load(Relaxed) && link_of(&exchange(None)).is_none() {
        when_alone(put_in_front);
    }
}

/// Takes our handlers away for good, as far as they are in front, because their code is about to go.
pub(crate) fn give_up() {
    HAS_GIVEN_UP.store(true, Relaxed);
    if DEPTH.load(Relaxed) > 0 {
        when_alone(|| while step_back() {});
    }
}

/// For the child of a `fork`, which has its parent's handlers and none of its other threads.
#[cfg(not(all(test, loom)))]
pub(crate) fn inherit() {
    CHANGER.store(0, Relaxed);
    if DEPTH.load(Relaxed) > 0 {
        PROCESS.store(std::process::id(), Relaxed);
    }
}

/// Runs `call`, in which the program reads or sets the action for `signal`, as if we had no handler. Not public API.
pub fn beneath_own_handler<T>(signal: c_int, call: impl Fn() -> T) -> T {
    let mut result = None;
    // The child of a `vfork` has handlers of its own, but these variables are its parent's.
    if signal == libc::SIGSEGV && PROCESS.load(Relaxed) != 0 && PROCESS.load(Relaxed) == std::process::id() {
        when_alone(|| {
            step_back();
            result = Some(call());
            put_in_front();
        });
    }
    result.unwrap_or_else(call)
}
