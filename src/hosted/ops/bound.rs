//! The C library's fastest paths. Its one allocator lasts as long as the process, so a thread can *bind* its cache and
//! reach it with no test of whose it is. A thread that is being traced or profiled binds none.

use super::free::label_at;
use crate::hosted::SnugAlloc;
use crate::hosted::cache::Cache;
use crate::hosted::chunks::chunk::MIN_PAGE;
use crate::hosted::common::hardened::USES_CACHES;
use crate::hosted::common::size_class::Class;
use crate::hosted::thread::local::Local;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

/// The alignment of all of the C library's blocks.
const ALIGN: usize = 16;

#[doc(hidden)]
impl SnugAlloc {
    /// Binds the thread's cache, if it has one by now. `local` serves no other allocator, and no request at an
    /// alignment under 16.
    #[inline(always)]
    pub unsafe fn bind_on(&'static self, local: &Local) {
        // SAFETY: the cache is this thread's, and the allocator is borrowed for good.
        unsafe { local.bind(local.cache_of(self.id.load(Relaxed))) };
    }
}

#[doc(hidden)]
impl Local {
    /// A small block from the bound cache.
    #[inline(always)]
    pub fn take_bound(&self, size: usize) -> Option<NonNull<u8>> {
        self.pop_bound(Class::small(size, ALIGN)?, size)
    }

    /// A medium block from the bound cache.
    #[inline(always)]
    pub fn take_bound_medium(&self, size: usize) -> Option<NonNull<u8>> {
        self.pop_bound(Class::of(size, ALIGN).filter(|_| !Class::is_small_for(size, ALIGN))?, size)
    }

    #[inline(always)]
    fn pop_bound(&self, class: Class, size: usize) -> Option<NonNull<u8>> {
        // Every block there is aligned.
        self.bound()?.pop(class, size, 1).map(NonNull::with_exposed_provenance)
    }

    /// Keeps a block in the bound cache, and tells whether it could.
    ///
    /// # Safety
    /// `block` is null, or a live block of that cache's allocator which nobody uses afterwards.
    #[inline(always)]
    pub unsafe fn keep_bound(&self, block: *mut u8) -> bool {
        let address = block.addr();
        // SAFETY: the caller gives up a live block. One that is not page-aligned has a label, which it suits.
        let keep = |cache: &Cache| unsafe { cache.push(label_at(address), address) };
        USES_CACHES && !address.is_multiple_of(MIN_PAGE) && self.bound().is_some_and(keep)
    }
}

/// The same for a thread that is being profiled, as long as the block is not sampled. Each has the conditions of
/// [`bind_on`](SnugAlloc::bind_on), and needs an allocator that is never dropped.
#[cfg(has_sampler)]
#[doc(hidden)]
impl Local {
    #[inline(always)]
    pub unsafe fn take_counted(&self, size: usize) -> Option<NonNull<u8>> {
        // SAFETY: the caller guarantees that `self` serves only one allocator, which is never dropped.
        let (cache, class) = (unsafe { self.sampling.cache() }?, Class::small(size, ALIGN)?);
        let passing = self.sampling.passing(size)?;
        let block = cache.pop(class, size, 1)?;
        self.sampling.count(passing);
        Some(NonNull::with_exposed_provenance(block))
    }

    /// It also has the conditions of [`keep_bound`](Self::keep_bound).
    #[inline(always)]
    pub unsafe fn keep_counted(&self, block: *mut u8) -> bool {
        let address = block.addr();
        // SAFETY: the caller gives up a live block of an allocator that is never dropped, so its cache and filter stay
        // mapped. A block that is not page-aligned has a label, which it suits.
        unsafe {
            let Some(cache) = self.sampling.cache() else { return false };
            let has_label = USES_CACHES && !address.is_multiple_of(MIN_PAGE);
            has_label
                && !self.sampling.filter().has_any_near(address)
                && cache.push(label_at(address), address)
        }
    }
}
