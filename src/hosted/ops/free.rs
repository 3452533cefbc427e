//! Freeing: a push on the thread's cache, or else back to the backend. Also a block's class and size, by its address.

use super::hit::{class_to_free, label_to_free};
use super::slow_call::SlowCall;
use crate::hosted::SnugAlloc;
use crate::hosted::arena::block::Block;
use crate::hosted::backend::router::BlockKind;
use crate::hosted::cache::Cache;
use crate::hosted::chunks::chunk::{Chunk, MIN_PAGE};
use crate::hosted::common::hardened::USES_CACHES;
use crate::hosted::common::size_class::{Class, Label};
use crate::hosted::small::split::Survivor;
use crate::hosted::thread::local::Local;
use crate::support::hardened::Room;
use crate::support::misuse::or_abort;
use core::sync::atomic::Ordering::Relaxed;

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
        // SAFETY: the caller gives up a live block that has this layout.
        unsafe {
            match class_to_free(block, size, align) {
                Some(class) => self.release(local, block.addr(), class),
                None => self.free_uncached(block.addr(), size, local),
            }
        }
    }

    /// # Safety
    /// `address` is a live block, which nobody uses afterwards. `class` is its own or its layout's.
    #[inline(always)]
    pub(super) unsafe fn release(&self, local: &Local, address: usize, class: Class) {
        // SAFETY: the caller gives up a live block. It suits `class`, since no cache is found while any is mismatched.
        unsafe { self.release_to(local.cache_of(self.sized_id.get()), local, address, class) };
    }

    /// # Safety
    /// As for [`release`](Self::release). If there is a `cache`, it is that of `local`, and the block suits `class`.
    #[inline(always)]
    pub(super) unsafe fn release_to(
        &self,
        cache: Option<&Cache>,
        local: &Local,
        address: usize,
        class: Class,
    ) {
        // SAFETY: the caller gives up a live block, and guarantees that the cache may take it.
        unsafe {
            if !cache.is_some_and(|cache| cache.push(Label::of(Some(class)), address)) {
                self.release_slowly(address, class, local);
            }
        }
    }

    /// # Safety
    /// As for [`release`](Self::release).
    #[cold]
    #[inline(never)]
    pub(super) unsafe extern "C" fn release_slowly(&self, address: usize, class: Class, local: &Local) {
        // SAFETY: the caller gives up a live block. It reaches a cache only if it suits `class`.
        self.with_block(local, address, None, |call| unsafe {
            let suits = || {
                call.instance.backend.identify(call.home(), address, None).is_ok_and(|kind| kind.suits(class))
            };
            if self.may_have_mismatch() && !suits() {
                call.free(address, None);
                return self.count_mismatch(call, true, false);
            }
            call.release(address, class);
        });
    }

    /// # Safety
    /// Nobody uses the block afterwards. A `size` of zero stands for one that is not known.
    #[cold]
    #[inline(never)]
    pub(super) unsafe extern "C" fn free_uncached(&self, address: usize, size: usize, local: &Local) {
        #[cfg(has_guard)]
        if self.gates.is_guarded(address) {
            // SAFETY: the address is in the pool, and the caller gives the block up.
            return unsafe { self.free_guarded(address, size) };
        }
        let claimed = Some(size).filter(|&size| size != 0);
        // SAFETY: the caller guarantees that nobody uses the block afterwards.
        self.with_block(local, address, claimed, |call| unsafe { call.free(address, claimed) });
    }

    /// The class of a live block, if it has one that can be told with no lock.
    ///
    /// # Safety
    /// `address` is a live block.
    #[inline(always)]
    pub(super) unsafe fn class_at(&self, address: usize) -> Option<Class> {
        // SAFETY: the caller guarantees that the block is live.
        unsafe { label_to_free(address).and_then(Label::class).or_else(|| self.class_in_doubt(address)) }
    }

    /// # Safety
    /// As for [`class_at`](Self::class_at).
    #[inline(never)]
    unsafe fn class_in_doubt(&self, address: usize) -> Option<Class> {
        let is_in_chunk =
            || self.instance().is_some_and(|it| it.backend.arenas.chunk_map.find(address).is_some());
        if !USES_CACHES
            || self.gates.is_guarded(address)
            || (address.is_multiple_of(MIN_PAGE) && !is_in_chunk())
        {
            return None;
        }
        // SAFETY: the block is live, and has a tag. Only the survivor's absence is relied on: then it has a header.
        unsafe {
            let (chunk, tag) = (Chunk::around(address), Chunk::around(address).tag(address));
            let has_header = || Survivor::at(address, chunk, tag).is_none();
            tag.label()
                .class()
                .or_else(|| has_header().then(|| Block::at(address).header().label().class())?)
        }
    }

    /// Frees a block by its address alone. Null is ignored. `size` is checked, unless it is zero.
    #[inline(always)]
    pub unsafe fn free_on(&self, local: &Local, block: *mut u8, size: usize) {
        if block.is_null() {
            return;
        }
        // SAFETY: the caller gives up a live block, which suits its own class.
        unsafe {
            let Some(class) = self.class_at(block.addr()) else {
                return self.free_uncached(block.addr(), size, local);
            };
            self.release_to(local.cache_of(self.id.load(Relaxed)), local, block.addr(), class);
        }
    }

    #[inline]
    pub unsafe fn usable_size_on(&self, local: &Local, block: *mut u8) -> usize {
        // SAFETY: the caller guarantees that the block is live, and one of a medium class has a header.
        unsafe {
            match self.class_at(block.addr()) {
                Some(class) if class.is_small() => class.size(),
                Some(_) => Block::at(block.addr()).capacity(),
                #[cfg(has_guard)]
                None if self.gates.is_guarded(block.addr()) => self.guarded_size(block.addr()).unwrap_or(0),
                None => self
                    .with_block(local, block.addr(), None, |call| {
                        call.identify(block.addr(), None).usable_size()
                    })
                    .unwrap_or(0),
            }
        }
    }
}

impl SlowCall {
    /// Frees a block through the thread's cache.
    ///
    /// # Safety
    /// `address` is a live block that suits `class`, and that nobody uses afterwards.
    #[inline(always)]
    pub(super) unsafe fn release(self, address: usize, class: Class) {
        let backend = &self.instance.backend;
        // SAFETY: the caller gives up a live block that suits `class`, and the cache is this thread's.
        unsafe {
            let Some(cache) = self.cache else { return self.free(address, None) };
            if self.is_new || cache.was_flushed() {
                // An earlier free may have gone to the backend, so only the backend can detect a double free.
                or_abort(backend.identify(self.home(), address, None));
            }
            cache.expect_live(class, address);
            // Upkeep comes first: it may flush the cache, and the block must stay there to detect a double free.
            self.tick(false);
            cache.timer.count_freed(cache.push_slowly(class, address, backend));
        }
    }

    /// As [`release`](Self::release), out of line.
    ///
    /// # Safety
    /// The same.
    #[inline(never)]
    pub(super) unsafe fn release_apart(self, address: usize, class: Class) {
        // SAFETY: the caller gives up a live block that suits `class`.
        unsafe { self.release(address, class) };
    }

    /// Gives a block to the backend. An emergency block is leaked.
    ///
    /// # Safety
    /// Nobody uses the block at `address` afterwards.
    #[inline(never)]
    pub(super) unsafe fn free(self, address: usize, claimed: Option<usize>) {
        let backend = &self.instance.backend;
        let is_emergency = self.instance.has_emergency_blocks.load(Relaxed)
            && backend.identify(self.home(), address, claimed).is_err();
        if is_emergency {
            return;
        }
        let block = self.identify(address, claimed);
        self.tick(false);
        // SAFETY: the caller gives up the block, which `identify` has found to be live and of this kind.
        unsafe {
            if !matches!(block.kind, BlockKind::Mapping(_)) {
                Room::over(block.bytes()).poison();
            }
            backend.give(self.home(), address, block.kind);
        }
        self.cache.inspect(|cache| cache.timer.count_freed(block.size));
    }
}
