//! Holding every lock of every allocator across `fork`, so that the child finds them consistent and unlocked.
//!
//! Handlers that were registered earlier run while the locks are held, so ours are registered as early as can be.

use super::{purger, settings};
use crate::hosted::SnugAlloc;
use crate::hosted::instance::Instance;
use crate::hosted::instance::registry::REGISTRY;
use crate::os::runtime::{self, Handlers};
use crate::os::{Hold, Taker, fence, fork, thread};
use crate::support::sync::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

/// Whether the `fork` under way took the locks. Relaxed: forks take turns, under a lock.
static HAS_LOCKS: AtomicBool = AtomicBool::new(false);

/// Sees to it that the handlers are registered. The C library may allocate here.
pub(crate) extern "C" fn watch() {
    fork::register_once(Handlers { prepare, parent, child });
}

extern "C" fn at_start() {
    watch();
    fence::register_if_quick();
    settings::start_as_asked();
}

/// Ahead of the object's other constructors, and of any thread whose first call could meet a `fork`.
#[used]
#[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs"))]
#[cfg_attr(
    not(any(target_vendor = "apple", target_os = "aix", target_os = "cygwin")),
    unsafe(link_section = ".init_array.00000")
)]
pub(super) static AT_START: extern "C" fn() = at_start;

/// After the constructors of the crates that depend on this one.
#[used]
#[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs"))]
#[cfg_attr(
    not(any(target_vendor = "apple", target_os = "aix", target_os = "cygwin")),
    unsafe(link_section = ".init_array")
)]
pub(super) static AFTER_START: extern "C" fn() = settings::guard_as_asked;

/// The lock of the pool of guarded blocks, if there is one. It comes after all others.
fn pool_lock() -> Option<&'static dyn Hold> {
    cfg_select! {
        has_guard => crate::hosted::guarded::pool().map(|pool| pool.lock_for_fork()),
        _ => None,
    }
}

/// Whether this is a signal handler that has interrupted one of our calls under a lock. That lock cannot be had.
/// With one thread none is needed: both processes go on with the call when the handler returns.
fn interrupts_a_call() -> bool {
    REGISTRY.is_taken_by(Taker::ThisThread)
        || pool_lock().is_some_and(|lock| lock.is_taken_by(Taker::ThisThread))
        || REGISTRY.lock().allocators().any(|instance| instance.is_taken_by(Taker::ThisThread))
}

extern "C" fn prepare() {
    fork::prepare(|| {
        HAS_LOCKS.store(!interrupts_a_call(), Relaxed);
        if HAS_LOCKS.load(Relaxed) {
            REGISTRY.hold();
            REGISTRY.lock().allocators().for_each(Hold::hold);
            pool_lock().inspect(|lock| lock.hold());
        }
    });
}

/// In the child, keeps new threads from finding the other threads' caches. A remote flush empties those later.
fn forget_other_threads(instance: &Instance) {
    let caches = instance.caches.lock();
    let others = caches.in_use().filter(|cache| cache.thread.load(Relaxed) != thread::id());
    others.for_each(|cache| cache.thread.store(0, Relaxed));
}

fn let_go(in_child: bool) {
    if !HAS_LOCKS.load(Relaxed) {
        return;
    }
    pool_lock().inspect(|lock| lock.let_go());
    for instance in REGISTRY.lock().allocators() {
        if in_child {
            forget_other_threads(instance);
            instance.visitors.store(0, Relaxed);
        }
        instance.let_go();
    }
    REGISTRY.let_go();
}

extern "C" fn parent() {
    fork::finish(false, || let_go(false));
}

extern "C" fn child() {
    fork::finish(true, || let_go(true));
    #[cfg(has_guard)]
    crate::os::fault::inherit();
    // Starting a thread allocates, which a signal handler that has interrupted a call must not.
    if HAS_LOCKS.load(Relaxed) {
        purger::restart();
    }
}

impl SnugAlloc {
    /// Registers the fork handlers, on the assumption that no others came before, and has `register` add somebody
    /// else's. Not public API: the C library does so for every registration.
    #[doc(hidden)]
    pub fn register_fork_handlers_before<T>(register: impl FnOnce() -> T) -> T {
        runtime::claim_first_handlers();
        watch();
        // glibc may allocate here under a lock that `fork` takes after our handler.
        fork::undivided(register)
    }
}
