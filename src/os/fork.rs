//! What surrounds a `fork`: the locks that are taken around the allocators' own, and what a child knows of the fork.
//!
//! The order is: the C library's list of streams, [`FORK`], the gate, and then the allocators.

use super::clock::now_ms;
use super::mutex::{Hold, Mutex, Taker};
use super::runtime::{self, Handlers};
use super::system::keeping_errno;
use super::{thread, wait};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

/// Held from before a `fork` until after it. The flags below are relaxed, because it guards them. They are not
/// inside it, because a signal handler may fork while its thread has a guard.
static FORK: Mutex<()> = Mutex::new(());
static HAS_STREAMS: AtomicBool = AtomicBool::new(false);
static PARENT: AtomicU32 = AtomicU32::new(0);
static HAD_THREADS: AtomicBool = AtomicBool::new(false);
/// The forks that a signal handler, or another fork handler, has begun inside this one.
static NESTED: AtomicUsize = AtomicUsize::new(0);

/// The threads that are in a handler or between the two, and a flag that sends any more away. All changes are of this
/// one word, so whoever sets the flag sees every thread that missed it.
static FORKING: AtomicUsize = AtomicUsize::new(0);
const STOPPED: usize = 1 << (usize::BITS - 1);

/// One more than the forks that led to this process, and what that was after the last one that left threads
/// behind. Relaxed: they change only while there is one thread.
static GENERATION: AtomicUsize = AtomicUsize::new(1);
static LOST_THREADS_IN: AtomicUsize = AtomicUsize::new(0);

const PATIENCE_MS: u32 = 1000;

/// Registers the handlers, unless that has been done. The C library may allocate here, and then fail.
pub(crate) fn register_once(handlers: Handlers) {
    // Relaxed: it publishes nothing.
    static IS_REGISTERED: AtomicBool = AtomicBool::new(false);
    if !IS_REGISTERED.swap(true, Relaxed) && !keeping_errno(|| runtime::register(handlers)) {
        IS_REGISTERED.store(false, Relaxed);
    }
}

/// The work of the handler before a `fork`, in which `hold` takes the allocators' locks.
pub(crate) fn prepare(hold: impl FnOnce()) {
    if is_under_way_here() {
        NESTED.fetch_add(1, Relaxed);
        return;
    }
    // Relaxed: all changes are to this one word, so `stop` either sees this thread or turns it away.
    if FORKING.fetch_update(Relaxed, Relaxed, |threads| (threads < STOPPED).then_some(threads + 1)).is_err() {
        return;
    }
    let has_streams = runtime::lock_streams();
    FORK.hold();
    HAS_STREAMS.store(has_streams, Relaxed);
    PARENT.store(std::process::id(), Relaxed);
    // Only a recorder needs to know, and the answer may take a system call.
    HAD_THREADS.store(WAS_GATE_USED.load(Relaxed) && runtime::has_threads() == Some(true), Relaxed);
    close_gate();
    hold();
}

/// The work of the handlers after a `fork`, in which `let_go` undoes `hold`.
pub(crate) fn finish(in_child: bool, let_go: impl FnOnce()) {
    if !is_under_way_here() || NESTED.fetch_update(Relaxed, Relaxed, |forks| forks.checked_sub(1)).is_ok() {
        return;
    }
    let_go();
    // Release: what passes the gate from now on comes after the `fork`. In the child, nobody is left inside.
    GATE.fetch_and(if in_child { 0 } else { !CLOSED }, Release);
    if in_child {
        let generation = GENERATION.fetch_add(1, Relaxed) + 1;
        if HAD_THREADS.load(Relaxed) {
            LOST_THREADS_IN.store(generation, Relaxed);
        }
    }
    let has_streams = HAS_STREAMS.load(Relaxed);
    FORK.let_go();
    if has_streams {
        runtime::unlock_streams(in_child);
    }
    // Release: all of the above comes before the code is unloaded.
    if in_child {
        FORKING.fetch_and(STOPPED, Release);
    } else {
        // If a signal handler forked just as this thread came in, the child's count is zero already.
        count_out(&FORKING, STOPPED);
    }
}

/// Waits for any `fork` that is under way, and makes the handlers do nothing from now on. The C library is
/// about to forget them, and must not do that between the two halves.
#[cfg(target_os = "linux")]
pub(crate) fn stop() {
    FORKING.fetch_or(STOPPED, Relaxed);
    // Acquire: all that the handlers did comes before the code is unloaded.
    within_a_second(|| FORKING.load(Acquire) == STOPPED);
}

/// Before the code is unmapped, lets any thread get out of it that is on its way into a handler or out of one. The C
/// library holds no lock there, so each other thread has to be seen asleep, or to run for far longer than that takes.
#[cfg(target_os = "linux")]
pub(crate) fn let_stragglers_pass() {
    use super::system::{self, tasks};
    const AMPLE_MICROS: u32 = 1000;
    if is_single_threaded() {
        return;
    }
    // This is all that can be done without `/proc`, or in a sandbox.
    system::sleep(AMPLE_MICROS / 2);
    let start = now_ms();
    let wait_for = |task: tasks::Task| {
        while !task.has_run(AMPLE_MICROS) && !task.is_asleep() && now_ms().wrapping_sub(start) <= PATIENCE_MS
        {
            system::sleep(AMPLE_MICROS / 10);
        }
    };
    if system::is_unconfined() {
        thread::unnoticed(|| tasks::each_other(wait_for));
    }
}

/// Whether the C library says, at no cost, that there has never been a second thread.
pub(crate) fn is_single_threaded() -> bool {
    cfg!(all(target_os = "linux", target_env = "gnu")) && runtime::has_threads() == Some(false)
}

/// Whether this thread is between the handlers of a `fork`.
pub(crate) fn is_under_way_here() -> bool {
    FORK.is_taken_by(Taker::ThisThread)
}

/// Whether this is a child whose handler has yet to run, so that the next two functions are out of date.
pub(crate) fn is_unfinished_child() -> bool {
    is_under_way_here() && PARENT.load(Relaxed) != std::process::id()
}

/// A number, never zero, that is one more in the child of a `fork`.
pub(crate) fn generation() -> usize {
    GENERATION.load(Relaxed)
}

/// Whether a `fork` since that `generation` is known to have left other threads behind.
pub(crate) fn lost_threads_since(generation: usize) -> bool {
    LOST_THREADS_IN.load(Relaxed) > generation
}

/// The calls that are inside [`undivided`], and a flag that keeps more from entering.
static GATE: AtomicUsize = AtomicUsize::new(0);
const CLOSED: usize = 1 << (usize::BITS - 1);
/// Relaxed: it is set long before it matters, by the call that begins a trace.
static WAS_GATE_USED: AtomicBool = AtomicBool::new(false);
/// The thread that entered last, until it leaves. Relaxed: a thread asks only whether it stored this itself.
static INSIDE: AtomicUsize = AtomicUsize::new(0);

/// Takes one from a count that shares its word with `flag`, unless it is zero. It releases.
fn count_out(word: &AtomicUsize, flag: usize) {
    _ = word.fetch_update(Release, Relaxed, |count| (count & !flag != 0).then(|| count - 1));
}

/// Waits for `condition`, but not for good: the other side may be waiting for us, on a lock that we cannot see.
fn within_a_second(condition: impl Fn() -> bool) -> bool {
    let start = now_ms();
    condition()
        || wait::until(|| {
            if condition() {
                Some(true)
            } else {
                (now_ms().wrapping_sub(start) > PATIENCE_MS).then_some(false)
            }
        })
}

/// It closes only when it is empty, so a call inside can make another.
fn close_gate() {
    // Acquire: the child sees all that the calls which have left did.
    let close = || GATE.compare_exchange(0, CLOSED, Acquire, Relaxed).is_ok();
    if INSIDE.load(Relaxed) != thread::id() {
        within_a_second(close);
    }
}

/// Runs `work`, which is brief, so that no `fork` of another thread comes in the middle of it.
pub(crate) fn undivided<T>(work: impl FnOnce() -> T) -> T {
    let this = thread::id();
    WAS_GATE_USED.store(true, Relaxed);
    let outer = if INSIDE.swap(this, Relaxed) == this { this } else { 0 };
    // Acquire and release: the work stays between the two counts.
    let enter =
        || GATE.fetch_update(Acquire, Relaxed, |calls| (calls & CLOSED == 0).then_some(calls + 1)).is_ok();
    let is_counted = enter() || (!is_under_way_here() && within_a_second(enter));
    let result = work();
    if is_counted {
        // If `work` forked, the child's count is zero already.
        count_out(&GATE, CLOSED);
    }
    _ = INSIDE.compare_exchange(this, outer, Relaxed, Relaxed);
    result
}
