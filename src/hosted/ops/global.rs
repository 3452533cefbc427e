//! The calls that Rust makes, which the compiler may inline anywhere. A hit in the thread's cache is served on the
//! spot, through the [`Shortcut`](crate::hosted::thread::Shortcut). All else leaves the caller's function before it
//! looks for the thread's `Local`: `thread/storage.rs` says why.

use super::hit::class_to_free;
use crate::hosted::SnugAlloc;
use crate::hosted::cache::Cache;
use crate::hosted::common::size_class::{Class, Label};
use crate::hosted::thread::with_local_and;
use core::alloc::Layout;
#[cfg(not(has_sampler))]
use core::sync::atomic::Ordering::Relaxed;

impl SnugAlloc {
    /// This thread's cache, unless a profile is to sample the request. A profile counts one that it lets pass.
    #[inline(always)]
    fn cache_to_allocate_from(&self, _size: usize) -> Option<&'static Cache> {
        cfg_select! {
            has_sampler => self.shortcut.cache_at(self.gates.allocate(), |sampling| sampling.lets_pass(_size)),
            _ => self.shortcut.cache_of(self.id.load(Relaxed)),
        }
    }

    /// This thread's cache, if layouts can be trusted and no profile may have sampled the block.
    #[inline(always)]
    fn cache_to_free_to(&self, _block: *mut u8) -> Option<&'static Cache> {
        cfg_select! {
            has_sampler => self.shortcut.cache_at(self.gates.free(), |sampling| {
                // SAFETY: the thread has joined this allocator's profile.
                !unsafe { sampling.filter().has_any_near(_block.addr()) }
            }),
            _ => self.shortcut.cache_of(self.sized_id.get()),
        }
    }

    #[inline(always)]
    pub(in crate::hosted) fn allocate(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        if let Some(class) = Class::small(size, align)
            && let Some(cache) = self.cache_to_allocate_from(size)
        {
            return match cache.pop(class, size, align) {
                Some(block) => block.as_ptr(),
                None => {
                    core::hint::cold_path();
                    with_local_and(self, size, align, |local, this, size, align| {
                        this.allocate_slowly(size, align, false, local)
                    })
                }
            };
        }
        with_local_and(self, size, align, |local, this, size, align| {
            // SAFETY: it is this thread's `Local`.
            unsafe {
                cfg_select! {
                    has_sampler => this.allocate_gated(local, size, align),
                    _ => this.allocate_on(local, size, align),
                }
            }
        })
    }

    #[inline(always)]
    pub(in crate::hosted) fn allocate_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: it is this thread's `Local`.
        with_local_and(self, layout.size(), layout.align(), |local, this, size, align| unsafe {
            #[cfg(has_sampler)]
            if this.is_profiling() {
                return this.allocate_profiled(size, align, true, local);
            }
            this.allocate_zeroed_on(local, size, align)
        })
    }

    /// # Safety
    /// `block` is a live block that has this `layout`, and nobody uses it afterwards.
    #[inline(always)]
    pub(in crate::hosted) unsafe fn deallocate(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives the block up, and each `Local` is this thread's. There is a cache only while every
        // block suits the class of its layout.
        unsafe {
            if let Some(class) = class_to_free(block, layout.size(), layout.align())
                && let Some(cache) = self.cache_to_free_to(block)
            {
                if !cache.push(Label::of(Some(class)), block.addr()) {
                    core::hint::cold_path();
                    with_local_and(self, block.addr(), class, |local, this, address, class| {
                        this.release_slowly(address, class, local);
                    });
                }
                return;
            }
            with_local_and(self, block, layout, |local, this, block, layout| {
                cfg_select! {
                    has_sampler => this.deallocate_gated(local, block, layout.size(), layout.align()),
                    _ => this.deallocate_on(local, block, layout.size(), layout.align()),
                }
            });
        }
    }

    /// # Safety
    /// `block` is a live block that has this `layout`, and on success only the result is used. `size` is not zero.
    #[inline(always)]
    pub(in crate::hosted) unsafe fn reallocate(
        &self,
        block: *mut u8,
        layout: Layout,
        size: usize,
    ) -> *mut u8 {
        // SAFETY: the caller guarantees all but the `Local`, which is this thread's.
        with_local_and(self, (block, size), layout, |local, this, (block, size), layout| unsafe {
            #[cfg(has_sampler)]
            if this.is_profiling() && !this.lets_reallocate(local, block, size) {
                return this.reallocate_profiled(local, block, Some(layout.size()), size, layout.align());
            }
            this.reallocate_on(local, block, Some(layout.size()), size, layout.align())
        })
    }
}
