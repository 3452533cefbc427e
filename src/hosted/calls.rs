//! The fast paths, and the way from each to its slow path.
//!
//! The `*_on` methods are for the C library, which keeps its own [`Local`]. They are not public API. Each
//! needs `local` to be this thread's, and to stay where it is until the thread ends, and of its
//! blocks what `GlobalAlloc` needs.

use super::caller::{Caller, LAZY_ZERO, copy};
use super::chunk::Chunk;
use super::class::Class;
use super::local::Local;
use super::registry::NO_ID;
use super::store::MAX_SIZE;
use super::{SnugAlloc, cache::Cache, unload};
use crate::heap::HARDENED;
use crate::heap::misuse::Misuse;
use core::ptr::{self, NonNull, null_mut};
use core::sync::atomic::Ordering::Relaxed;

/// Every mapping starts at a multiple of this, so any other block lies in a chunk.
const MAPPING_ALIGN: usize = 4096;

#[inline(always)]
fn pointer(address: Option<usize>) -> *mut u8 {
    address.map_or(null_mut(), ptr::with_exposed_provenance_mut)
}

#[doc(hidden)]
impl SnugAlloc {
    #[inline(always)]
    fn cache(&self, local: &Local) -> Option<&'static Cache> {
        local.cache_of(self.id.load(Relaxed))
    }

    /// Runs `work` for a function that was given the block at `address`, unless the allocator is closed or busy
    /// on this very thread.
    #[inline(always)]
    fn with_block<T>(
        &self,
        local: &Local,
        address: usize,
        claimed: Option<usize>,
        work: impl FnOnce(Caller) -> T,
    ) -> Option<T> {
        match self.existing() {
            Some(central) => Caller::run(central, local, work),
            None if self.is_closed() => None,
            None => Misuse::foreign(address, claimed).abort(),
        }
    }

    /// Serves a request with `work`, or else, in the same two cases, straight from the system.
    #[inline(always)]
    fn serve(
        &self,
        local: &Local,
        size: usize,
        align: usize,
        work: impl FnOnce(Caller) -> Option<usize>,
    ) -> *mut u8 {
        let served = self.central().and_then(|central| Caller::run(central, local, work));
        pointer(served.unwrap_or_else(|| self.allocate_stray(size, align)))
    }

    /// A block that is in none of the allocator's records, and is never freed.
    #[cold]
    fn allocate_stray(&self, size: usize, align: usize) -> Option<usize> {
        match self.existing() {
            Some(central) => {
                central.has_strays.store(true, Relaxed);
                self.sized_id.store(NO_ID, Relaxed);
            }
            None => self.is_closed().then_some(())?,
        }
        unload::allocate_late(size, align, self.is_closed())
    }

    #[inline(always)]
    pub unsafe fn allocate_on(&self, local: &Local, size: usize, align: usize) -> *mut u8 {
        let Some(class) = Class::cached(size, align) else {
            return self.allocate_uncached(size, align, false, local);
        };
        match self.cache(local).and_then(|cache| cache.pop(class)) {
            Some(block) => pointer(Some(block.get())),
            None => self.allocate_small(class, local),
        }
    }

    /// The fast path alone, for a caller that has more to do after a failure.
    #[inline(always)]
    pub fn take_cached_on(&self, local: &Local, size: usize, align: usize) -> Option<NonNull<u8>> {
        let class = Class::cached(size, align)?;
        self.cache(local)?.pop(class).map(NonNull::with_exposed_provenance)
    }

    #[cold]
    #[inline(never)]
    extern "C" fn allocate_small(&self, class: Class, local: &Local) -> *mut u8 {
        self.serve(local, class.size(), 1, |caller| caller.allocate_small(class))
    }

    #[cold]
    #[inline(never)]
    extern "C" fn allocate_uncached(
        &self,
        size: usize,
        align: usize,
        zeroed: bool,
        local: &Local,
    ) -> *mut u8 {
        if size.max(align) > MAX_SIZE {
            return null_mut();
        }
        self.serve(local, size, align, |caller| caller.allocate(size, align, zeroed))
    }

    #[inline]
    pub unsafe fn allocate_zeroed_on(&self, local: &Local, size: usize, align: usize) -> *mut u8 {
        let block = match Class::cached(size, align) {
            // SAFETY: the caller's promise.
            Some(_) if size < LAZY_ZERO => unsafe { self.allocate_on(local, size, align) },
            class => match class.and_then(|class| self.cache(local)?.pop(class)) {
                Some(block) => pointer(Some(block.get())),
                None => return self.allocate_uncached(size, align, true, local),
            },
        };
        if !block.is_null() {
            // SAFETY: the block is new, and holds `size` bytes.
            unsafe { block.write_bytes(0, size) };
        }
        block
    }

    /// Frees a block whose layout is known, which saves looking up its class.
    #[inline(always)]
    pub(super) unsafe fn deallocate_on(&self, local: &Local, block: *mut u8, size: usize, align: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            match Class::cached(size, align) {
                Some(class) => self.release(local, block.addr(), class),
                None => self.free_uncached(block.addr(), size, local),
            }
        }
    }

    /// # Safety
    /// `address` is a live block, which nobody uses afterwards. `class` is its own or its layout's. The build is
    /// not hardened.
    #[inline(always)]
    unsafe fn release(&self, local: &Local, address: usize, class: Class) {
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
        self.with_block(local, address, None, |caller| unsafe {
            if self.may_have_misfiled() && self.class_at(address) != Some(class) {
                caller.free(address, None);
                return self.count_misfiled(caller, true, false);
            }
            caller.free_small(address, class);
        });
    }

    /// # Safety
    /// Nobody uses the block afterwards. A `size` of zero stands for one that is not known.
    #[cold]
    #[inline(never)]
    unsafe extern "C" fn free_uncached(&self, address: usize, size: usize, local: &Local) {
        let claimed = Some(size).filter(|&size| size != 0);
        // SAFETY: the caller's promise.
        self.with_block(local, address, claimed, |caller| unsafe { caller.free(address, claimed) });
    }

    #[cold]
    fn is_in_chunk(&self, address: usize) -> bool {
        self.existing().is_some_and(|central| central.store.pages.atlas.len_around(address).is_some())
    }

    /// The class of a live block, if it goes through the caches.
    ///
    /// # Safety
    /// `address` is null or a live block.
    #[inline(always)]
    unsafe fn class_at(&self, address: usize) -> Option<Class> {
        if HARDENED || (address.is_multiple_of(MAPPING_ALIGN) && !self.is_in_chunk(address)) {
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
        let size = |caller: Caller| caller.identify(block.addr(), None).1;
        class.map(Class::size).or_else(|| self.with_block(local, block.addr(), None, size)).unwrap_or(0)
    }

    /// `old` is the size of the block's layout, if it is known. `size` is not zero.
    #[inline(always)]
    pub unsafe fn reallocate_on(
        &self,
        local: &Local,
        block: *mut u8,
        old: Option<usize>,
        size: usize,
        align: usize,
    ) -> *mut u8 {
        let address = block.addr();
        // SAFETY: the caller's promise. Each block holds the bytes that are copied.
        unsafe {
            let from = old.map_or_else(|| self.class_at(address), |old| Class::cached(old, align));
            let Some(from) = from else { return self.reallocate_uncached(address, old, size, align, local) };
            if Class::cached(size, align) == Some(from) {
                return pointer(Some(address));
            }
            let moved = self.allocate_on(local, size, align);
            if moved.is_null() {
                return self.reallocate_without_memory(address, old, size, align, local);
            }
            copy(address, moved.addr(), old.unwrap_or_else(|| from.size()).min(size));
            self.release(local, address, from);
            moved
        }
    }

    /// # Safety
    /// As for [`Caller::reallocate`], with any `size`.
    #[cold]
    #[inline(never)]
    unsafe fn reallocate_uncached(
        &self,
        address: usize,
        old: Option<usize>,
        size: usize,
        align: usize,
        local: &Local,
    ) -> *mut u8 {
        // SAFETY: the caller's promise. Each block holds the bytes that are copied.
        let reallocated = self.with_block(local, address, old, |caller| unsafe {
            let reallocated = match Class::cached(size, align) {
                // It must become a block of that class, because the size given to `dealloc` will say so.
                Some(class) => {
                    let (_, old_size) = caller.identify(address, old);
                    caller.allocate_small(class).inspect(|&moved| {
                        copy(address, moved, old_size.min(size));
                        caller.free(address, old);
                    })
                }
                None if size > MAX_SIZE => None,
                None => caller.reallocate(address, old, size, align),
            };
            reallocated.or_else(|| self.shrink_anyway(caller, address, old, (size, align)))
        });
        pointer(reallocated.unwrap_or_else(|| {
            let len = old?.min(size);
            // SAFETY: as above.
            self.allocate_stray(size, align).inspect(|&moved| unsafe { copy(address, moved, len) })
        }))
    }

    /// # Safety
    /// As for [`shrink_anyway`](Self::shrink_anyway).
    #[cold]
    #[inline(never)]
    unsafe fn reallocate_without_memory(
        &self,
        address: usize,
        old: Option<usize>,
        size: usize,
        align: usize,
        local: &Local,
    ) -> *mut u8 {
        // SAFETY: the caller's promise.
        let shrink = |caller| unsafe { self.shrink_anyway(caller, address, old, (size, align)) };
        pointer(self.with_block(local, address, old, shrink).flatten())
    }

    pub unsafe fn trim_on(&self, local: &Local) -> usize {
        let trim = |central| {
            local.slow_call(|is_nested| (!is_nested).then(|| Caller::trim(central, local.find(central))))
        };
        self.existing().and_then(trim).unwrap_or(0)
    }
}
