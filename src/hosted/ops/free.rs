//! Freeing: a push on the thread's cache, or else back to the backend. Also a block's class and size, by its address.

use super::slow_call::SlowCall;
use crate::hosted::SnugAlloc;
use crate::hosted::backend::router::BlockKind;
use crate::hosted::common::hardened::USES_CACHES;
use crate::hosted::common::size_class::Class;
use crate::hosted::pages::chunk::Chunk;
use crate::hosted::thread::local::Local;
use crate::support::hardened::Room;
use crate::support::misuse::or_abort;
use core::sync::atomic::Ordering::Relaxed;

/// Every mapping starts at a multiple of this, so any other block lies in a chunk.
const MAPPING_ALIGN: usize = 4096;

#[doc(hidden)]
impl SnugAlloc {
    /// Frees a block whose layout is known, which saves looking up its class.
    #[inline(always)]
    pub(in crate::hosted) unsafe fn deallocate_on(
        &self,
        local: &Local,
        block: *mut u8,
        size: usize,
        align: usize,
    ) {
        // SAFETY: the caller's promise.
        unsafe {
            match Class::cached(size, align) {
                Some(class) => self.release(local, block.addr(), class),
                None => self.free_uncached(block.addr(), size, local),
            }
        }
    }

    /// # Safety
    /// `address` is a live block, which nobody uses afterwards. `class` is its own or its layout's. The build uses
    /// caches.
    #[inline(always)]
    pub(super) unsafe fn release(&self, local: &Local, address: usize, class: Class) {
        // SAFETY: the caller's promise.
        unsafe {
            if !local.cache_of(self.sized_id.load(Relaxed)).is_some_and(|cache| cache.push(class, address)) {
                self.free_small(address, class, local);
            }
        }
    }

    /// # Safety
    /// As for [`release`](Self::release).
    #[cold]
    #[inline(never)]
    unsafe extern "C" fn free_small(&self, address: usize, class: Class, local: &Local) {
        // SAFETY: the caller's promise.
        self.with_block(local, address, None, |call| unsafe {
            if self.may_have_misfiled() && self.class_at(address) != Some(class) {
                call.free(address, None);
                return self.count_misfiled(call, true, false);
            }
            call.free_small(address, class);
        });
    }

    /// # Safety
    /// Nobody uses the block afterwards. A `size` of zero stands for one that is not known.
    #[cold]
    #[inline(never)]
    unsafe extern "C" fn free_uncached(&self, address: usize, size: usize, local: &Local) {
        let claimed = Some(size).filter(|&size| size != 0);
        // SAFETY: the caller's promise.
        self.with_block(local, address, claimed, |call| unsafe { call.free(address, claimed) });
    }

    #[cold]
    fn is_in_chunk(&self, address: usize) -> bool {
        self.instance().is_some_and(|instance| instance.backend.pages.chunk_map.len_around(address).is_some())
    }

    /// The class of a live block, if it goes through the caches.
    ///
    /// # Safety
    /// `address` is null or a live block.
    #[inline(always)]
    pub(super) unsafe fn class_at(&self, address: usize) -> Option<Class> {
        if !USES_CACHES || (address.is_multiple_of(MAPPING_ALIGN) && !self.is_in_chunk(address)) {
            return None;
        }
        // SAFETY: the block is live and in a chunk.
        unsafe { Chunk::around(address) }.tag(Chunk::page_of(address)).class()
    }

    /// Frees a block by its address alone. Null is ignored. `size` is checked, unless it is zero.
    #[inline(always)]
    pub unsafe fn free_on(&self, local: &Local, block: *mut u8, size: usize) {
        /// A second copy, so that the first makes only tail calls.
        #[cold]
        #[inline(never)]
        unsafe extern "C" fn free_aligned(this: &SnugAlloc, local: &Local, block: *mut u8, size: usize) {
            // SAFETY: the caller's promise.
            unsafe { this.free_by_address(local, block, size) }
        }
        // SAFETY: the caller's promise.
        unsafe {
            if !block.addr().is_multiple_of(MAPPING_ALIGN) {
                self.free_by_address(local, block, size);
            } else if !block.is_null() {
                free_aligned(self, local, block, size);
            }
        }
    }

    #[inline(always)]
    unsafe fn free_by_address(&self, local: &Local, block: *mut u8, size: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            match self.class_at(block.addr()) {
                Some(class) => self.release(local, block.addr(), class),
                None => self.free_uncached(block.addr(), size, local),
            }
        }
    }

    #[inline]
    pub unsafe fn usable_size_on(&self, local: &Local, block: *mut u8) -> usize {
        // SAFETY: the caller's promise.
        let class = unsafe { self.class_at(block.addr()) };
        let size = |call: SlowCall| call.identify(block.addr(), None).size;
        class.map(Class::size).or_else(|| self.with_block(local, block.addr(), None, size)).unwrap_or(0)
    }
}

impl SlowCall {
    /// Puts a block in the thread's cache.
    ///
    /// # Safety
    /// `address` is a live block of `class`, which nobody uses afterwards. The build uses caches.
    #[inline]
    unsafe fn free_small(self, address: usize, class: Class) {
        let backend = &self.instance.backend;
        // SAFETY: the caller's promise.
        unsafe {
            let Some(cache) = self.cache else { return self.free(address, None) };
            if self.is_new {
                // An earlier free went to the backend, so only the backend can tell that this is a second.
                or_abort(backend.identify(address, None));
            }
            cache.push_slowly(class, address, backend, self.instance.quota());
        }
    }

    /// Gives a block to the backend. A stray one is let go.
    ///
    /// # Safety
    /// Nobody uses the block at `address` afterwards.
    pub(super) unsafe fn free(self, address: usize, claimed: Option<usize>) {
        let backend = &self.instance.backend;
        let is_stray = self.instance.has_strays.load(Relaxed) && backend.identify(address, claimed).is_err();
        if is_stray {
            return;
        }
        let block = self.identify(address, claimed);
        self.pass_time();
        // SAFETY: the caller's promise.
        unsafe {
            if !matches!(block.kind, BlockKind::Mapping(_)) {
                Room::over(block.bytes()).poison();
            }
            backend.give(address, block.kind);
        }
    }
}
