//! The C library's fastest way to a cache. Its one allocator lasts as long as the process, so a thread can *bind* its
//! cache and reach it with no test of whose it is. A thread that is being traced, profiled or counted binds none,
//! and the start of a profile unbinds those that have.

use crate::hosted::SnugAlloc;
use crate::hosted::cache::Cache;
use crate::hosted::thread::local::Local;
use core::fmt;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

/// A thread's bound cache, or none. It is the first word of a [`Local`], where the C library reads it with one load, and
/// it must not leave the thread. Not public API.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Bound(Option<&'static Cache>);

impl Bound {
    /// Whether there is a cache.
    #[inline(always)]
    #[must_use]
    pub fn is_some(self) -> bool {
        self.0.is_some()
    }

    /// A block from the cache.
    #[inline(always)]
    #[must_use]
    pub fn take(self, size: usize, align: usize) -> Option<NonNull<u8>> {
        self.0?.take(size, align)
    }

    /// Keeps a block in the cache, and tells whether it could.
    ///
    /// # Safety
    /// `block` is null, or a live block of the cache's allocator which nobody uses afterwards.
    #[inline(always)]
    pub unsafe fn keep(self, block: *mut u8) -> bool {
        // SAFETY: the caller gives up the block, if there is one.
        self.0.is_some_and(|cache| unsafe { cache.keep(block) })
    }
}

impl fmt::Debug for Bound {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Bound").finish_non_exhaustive()
    }
}

#[doc(hidden)]
impl SnugAlloc {
    /// Binds the thread's cache, if it has one by now. `local` serves no other allocator.
    #[inline(always)]
    pub unsafe fn bind_on(&'static self, local: &Local) {
        // SAFETY: the cache is this thread's, and the allocator is borrowed for good.
        unsafe { local.bind(local.cache_of(self.id.load(Relaxed))) };
    }
}
