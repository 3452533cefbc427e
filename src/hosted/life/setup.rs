//! Mapping an allocator's instance at its first use, reaching it, and giving everything back when it is dropped.

#[cfg(all(unix, not(all(test, loom))))]
use super::fork;
use super::{settings, unload};
use crate::hosted::SnugAlloc;
use crate::hosted::instance::Instance;
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::instance::registry::{self, REGISTRY};
use crate::os::{Hold, Taker, memory, thread};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Whether the environment has been acted on. Relaxed: it publishes nothing.
#[cfg(windows)]
static HAS_STARTED: crate::support::sync::AtomicBool = crate::support::sync::AtomicBool::new(false);

/// Refers to the constructors and the destructors, which a C linker could otherwise leave in their archive.
#[inline]
pub(crate) fn link_hooks() {
    #[cfg(all(unix, not(all(test, loom))))]
    core::hint::black_box((&fork::AT_START, &fork::AFTER_START));
    #[cfg(target_os = "linux")]
    core::hint::black_box((&unload::linux::EARLY, &unload::linux::LAST));
}

impl SnugAlloc {
    /// By this text `snug run` knows a program that uses one. Not public API.
    #[doc(hidden)]
    pub const MARK: &[u8] = b"snugalloc: a SnugAlloc serves this program";

    #[inline]
    fn address(&self) -> Option<usize> {
        // Acquire: the value was made before its address was stored.
        Some(self.instance.load(Acquire)).filter(|&address| address != 0)
    }

    #[inline]
    pub(in crate::hosted) fn is_closed(&self) -> bool {
        // SAFETY: the allocator is in use while `self` is borrowed.
        unsafe { unload::is_closed(self.address()) }
    }

    /// The reference is good while `self` is borrowed.
    #[inline]
    pub(in crate::hosted) fn instance(&self) -> Option<&'static Instance> {
        // A library that is lent this value has its own copy of this code, which may not know the page's size yet.
        memory::page_size();
        // SAFETY: the address is that of an `Instance`, which has not been dismantled unless it is closed.
        self.address()
            .and_then(|address| unsafe { (!unload::is_closed(Some(address))).then(|| Instance::at(address)) })
    }

    #[inline]
    pub(in crate::hosted) fn instance_or_new(&self) -> Option<&'static Instance> {
        let instance = self.instance().or_else(|| self.set_up())?;
        debug_assert!(instance.id.load(Relaxed) == self.id.load(Relaxed));
        Some(instance)
    }

    #[cold]
    fn set_up(&self) -> Option<&'static Instance> {
        if self.is_closed() {
            return None;
        }
        // Other allocators' threads need the registry, so it is not held for the system call.
        let address = Instance::map(self.limit)?;
        let mut registry = REGISTRY.lock();
        let is_first = self.address().is_none();
        if is_first {
            // SAFETY: the allocator is new, and it is dismantled through the registry.
            let id = unsafe {
                settings::heed_environment(&mut registry, Instance::at(address));
                registry.enter(address)
            };
            self.id.store(id, Relaxed);
            self.sized_id.set(id);
            self.gates.follow(id, id);
            // Release: whoever reads the address sees the instance's contents.
            self.instance.store(address, Release);
        }
        drop(registry);
        if !is_first {
            // SAFETY: nobody else knows of this instance, and nothing has been taken from it.
            unsafe { memory::unmap_metadata(address, size_of::<Instance>()) };
        }
        link_hooks();
        core::hint::black_box(Self::MARK);
        // Last, because the C library may allocate here. It is for calls that come before the constructors.
        #[cfg(all(unix, not(all(test, loom))))]
        fork::watch();
        #[cfg(windows)]
        unload::watch();
        // Other systems do this in a constructor: their C library may call us under a lock that a new thread needs.
        #[cfg(windows)]
        if !HAS_STARTED.swap(true, Relaxed) {
            settings::start_as_asked();
            settings::guard_as_asked();
        }
        self.instance()
    }

    /// Whether this is a signal handler, and the call that it interrupted has a lock.
    fn is_interrupted(&self) -> bool {
        self.instance().is_some_and(|instance| instance.is_taken_by(Taker::ThisCall))
    }

    /// Whether this thread has any of the locks, in an interrupted call or as a snapshot holds them. Not public API.
    #[doc(hidden)]
    #[must_use]
    pub fn is_locked_here(&self) -> bool {
        self.instance().is_some_and(|instance| instance.is_taken_by(Taker::ThisThread))
    }

    /// The instance, if there is one and this thread can have its locks.
    pub(in crate::hosted) fn lockable(&self) -> Option<&'static Instance> {
        self.instance().filter(|_| !self.is_interrupted())
    }

    /// Every lock of the instance, if there is one and this thread can have them.
    pub(in crate::hosted) fn lock_all(&self) -> Option<AllLocks> {
        self.lockable().map(AllLocks::new)
    }
}

impl Drop for SnugAlloc {
    fn drop(&mut self) {
        // The caches of threads that were killed may be half changed, and the process is ending anyway.
        if let Some(address) = self.address().filter(|_| !self.is_closed() && !thread::others_were_killed()) {
            // SAFETY: the allocator is in the registry, and every borrow of `self` has ended.
            unsafe { registry::dismantle(address) };
        }
    }
}
