//! The atomics of `SnugAlloc`, in a form that loom can stand in for, and that a benchmark can count.

#[cfg(counted)]
pub mod counted;
#[cfg(has_sampler)]
pub(crate) use core::sync::atomic::AtomicU8;
#[cfg(all(has_os, not(counted)))]
pub(crate) use core::sync::atomic::{AtomicBool, AtomicIsize, AtomicU16, AtomicU32, AtomicUsize};
#[cfg(counted)]
pub(crate) use counted::{AtomicBool, AtomicIsize, AtomicU16, AtomicU32, AtomicUsize};

#[cfg(all(test, loom))]
pub(crate) mod model;
#[cfg(all(test, loom))]
pub(crate) use model::{StackWord, SyncWord, Watch};

/// An atomic through which other memory is published, or that steers other threads' calls. Loom sees no mere counter.
#[cfg(has_os)]
#[cfg(not(all(test, loom)))]
pub(crate) type SyncWord = AtomicUsize;

/// A word of a thread cache's stacks. They are so many that loom sees them only in the models that ask for it.
#[cfg(has_os)]
#[cfg(not(all(test, loom)))]
pub(crate) type StackWord = AtomicUsize;

/// Stands beside data that a lock or a [`SyncWord`] guards, so that loom sees each access to it. It is
/// nothing in other builds.
#[cfg(not(all(test, loom)))]
pub(crate) struct Watch;

#[cfg(not(all(test, loom)))]
impl Watch {
    pub(crate) const fn new() -> Self {
        Watch
    }

    #[inline(always)]
    pub(crate) fn write(&self) {}

    #[cfg(has_os)]
    #[inline(always)]
    pub(crate) fn read(&self) {}
}
