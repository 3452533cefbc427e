//! The end of a library that has allocators of its own, and the few calls that may come after it.
//!
//! A static is never dropped, so whatever is in the registry is dismantled as the library's last act. Another
//! library that goes with it may still call back, and on Windows a process that exits runs destructors after its
//! other threads were killed, locks and all. Such an allocator is *closed*: it frees nothing, and serves each
//! request straight from the system.

use crate::hosted::instance::Instance;
use crate::hosted::instance::registry::{self, REGISTRY};
use crate::os::{Hold, Taker, thread};
use crate::support::sync::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

/// Relaxed: only the thread that unloads the library may still run its code.
static IS_UNLOADED: AtomicBool = AtomicBool::new(false);

/// Whether the allocator at `address`, or one that is yet to be mapped, must be left alone.
///
/// # Safety
/// `address` is that of an allocator in use, unless the library has been unloaded.
#[inline]
pub(crate) unsafe fn is_closed(address: Option<usize>) -> bool {
    let has_a_dead_threads_lock = || match address {
        // SAFETY: this runs only if the library is not unloaded, and then the caller guarantees that it is in use.
        Some(address) => unsafe { Instance::at(address) }.is_taken_by(Taker::AnotherThread),
        None => REGISTRY.is_taken_by(Taker::AnotherThread),
    };
    IS_UNLOADED.load(Relaxed) || (thread::others_were_killed() && has_a_dead_threads_lock())
}

/// # Safety
/// This thread has no cache left, and no other will run the library's code again.
#[cfg_attr(not(any(target_os = "linux", windows)), expect(dead_code, reason = "no unloading is heard of"))]
unsafe fn dismantle_all() {
    IS_UNLOADED.store(true, Relaxed);
    let first = || REGISTRY.lock().first_from((0, 0));
    while let Some((_, address)) = first() {
        // SAFETY: the caller guarantees that no other thread uses the allocator, and later calls find it closed.
        unsafe { registry::dismantle(address) };
    }
}

#[cfg(target_os = "linux")]
pub(crate) mod linux {
    use crate::hosted::thread::local::Local;
    use crate::os::{background, fork, runtime, thread};

    /// Ahead of the destructor that makes the C library forget the object's fork handlers.
    #[used]
    #[unsafe(link_section = ".fini_array")]
    pub(crate) static EARLY: extern "C" fn() = early;

    /// After all of the object's other destructors, which may free its last blocks.
    #[used]
    #[unsafe(link_section = ".fini_array.00000")]
    pub(crate) static LAST: extern "C" fn() = last;

    extern "C" fn early() {
        if !runtime::stays_loaded() {
            fork::stop();
            background::stop();
            #[cfg(has_guard)]
            {
                crate::hosted::guarded::start(0);
                crate::os::fault::give_up();
            }
        }
    }

    extern "C" fn last() {
        if runtime::stays_loaded() {
            return;
        }
        let local = thread::end_hooks().cast::<Local>();
        if runtime::is_in_dlclose() {
            // SAFETY: a hook's value is its thread's `Local`, and a thread with a cache has a hook. The code is
            // about to go, so no other thread may be using it.
            unsafe {
                local.as_ref().inspect(|local| local.retire());
                super::dismantle_all();
            }
            fork::let_stragglers_pass();
        }
    }
}

/// Registers the hook that runs when the DLL is unloaded.
#[cfg(windows)]
pub(crate) fn watch() {
    extern "C" fn at_detach() {
        if !thread::others_were_killed() {
            crate::hosted::thread::with_local(|local| local.retire());
            // SAFETY: the process goes on, so the DLL is being freed, and no other thread may be using it.
            unsafe { dismantle_all() };
        }
    }
    // Relaxed: it publishes nothing.
    static IS_WATCHED: AtomicBool = AtomicBool::new(false);
    if !IS_WATCHED.swap(true, Relaxed) {
        crate::os::on_detach(at_detach);
    }
}
