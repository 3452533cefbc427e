//! The calls that Rust makes, which the compiler may inline anywhere. A hit in the thread's cache is served on the
//! spot, through the [`Shortcut`](crate::hosted::thread::Shortcut). All else leaves the caller's function before it
//! looks for the thread's `Local`: `thread/storage.rs` says why.

use super::allocate::Purpose;
use super::hit::class_to_free;
#[cfg(has_sampler)]
use super::profiled;
use crate::hosted::SnugAlloc;
use crate::hosted::cache::Cache;
use crate::hosted::common::size_class::{Class, Label};
use crate::hosted::thread::local::Local;
use crate::hosted::thread::with_local_and;
use core::alloc::Layout;

impl SnugAlloc {
    /// This thread's cache, unless the request is watched. A profile counts one that it lets pass.
    #[inline(always)]
    fn cache_to_allocate_from(&self, _size: usize) -> Option<&'static Cache> {
        cfg_select! {
            has_sampler => self.shortcut.cache_at(self.gates.allocate(), |sampling| sampling.lets_pass(_size)),
            _ => self.shortcut.cache_of(self.gates.allocate()),
        }
    }

    /// This thread's cache for a free that the first gate has stopped, if the block is neither guarded nor one that a profile
    /// may have sampled, and nothing else watches.
    #[inline(always)]
    fn cache_past_tests(&self, block: *mut u8) -> Option<&'static Cache> {
        let gate = self.gates.free_of(block.addr())?;
        cfg_select! {
            // SAFETY: the thread has joined this allocator's profile.
            has_sampler => self.shortcut.cache_at(gate, |sampling| !unsafe { sampling.filter().has_any_near(block.addr()) }),
            _ => self.shortcut.cache_of(gate),
        }
    }

    /// The cache of `local`, if layouts can be trusted, the block is not guarded, and nothing else watches.
    #[inline(always)]
    fn unwatched_cache(&self, local: &Local, block: *mut u8) -> Option<&'static Cache> {
        local.cache_of(self.gates.free()).or_else(|| {
            core::hint::cold_path();
            local.cache_of(self.gates.free_of(block.addr())?)
        })
    }

    /// # Safety
    /// `local` is this thread's. The size and the alignment are a layout's, and the size is not zero.
    #[inline(always)]
    pub(in crate::hosted) unsafe fn allocate_by(&self, local: &Local, size: usize, align: usize) -> *mut u8 {
        let cache = cfg_select! {
            has_sampler => profiled::cache_at(local, self.gates.allocate(), |sampling| sampling.lets_pass(size)),
            _ => local.cache_of(self.gates.allocate()),
        };
        match cache {
            Some(cache) => self.allocate_from(Some(cache), local, size, align, Purpose::Plain),
            // SAFETY: the caller guarantees the `Local` and the layout.
            None => unsafe { self.allocate_watched(size, align, false, local) },
        }
    }

    /// # Safety
    /// `local` is this thread's. `block` is a live block that has this `layout`, and nobody uses it afterwards.
    #[inline(always)]
    pub(in crate::hosted) unsafe fn deallocate_by(&self, local: &Local, block: *mut u8, layout: Layout) {
        let cache = self.unwatched_cache(local, block);
        #[cfg(has_sampler)]
        let cache =
            cache.or_else(|| profiled::cache_to_free_to(local, self.gates.free_of(block.addr())?, block));
        // SAFETY: the caller gives up a live block that has this layout. A gate leads to a cache only while every block suits
        // the class of its layout.
        unsafe {
            match class_to_free(block, layout.size(), layout.align()).zip(cache) {
                Some((class, cache)) => self.release_to(Some(cache), local, block.addr(), class),
                None => self.deallocate_watched(block, layout.size(), layout.align(), local),
            }
        }
    }

    /// # Safety
    /// The size is not zero.
    #[inline(always)]
    pub(in crate::hosted) unsafe fn allocate_block(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        if let Some(class) = Class::small(size, align)
            && let Some(cache) = self.cache_to_allocate_from(size)
        {
            return match cache.pop(class, size, align) {
                Some(block) => block.as_ptr(),
                None => {
                    core::hint::cold_path();
                    with_local_and(self, size, align, |local, this, size, align| {
                        this.allocate_slowly(size, align, Purpose::Plain, local)
                    })
                }
            };
        }
        // SAFETY: it is this thread's `Local`, and the caller guarantees that the layout has bytes.
        with_local_and(self, size, align, |local, this, size, align| unsafe {
            this.allocate_by(local, size, align)
        })
    }

    /// # Safety
    /// The size is not zero.
    #[inline(always)]
    pub(in crate::hosted) unsafe fn allocate_zeroed_block(&self, layout: Layout) -> *mut u8 {
        // SAFETY: it is this thread's `Local`, and the caller guarantees that the layout has bytes.
        with_local_and(self, layout.size(), layout.align(), |local, this, size, align| unsafe {
            match local.cache_of(this.gates.allocate()) {
                Some(cache) => this.allocate_zeroed_from(Some(cache), local, size, align),
                None => this.allocate_watched(size, align, true, local),
            }
        })
    }

    /// # Safety
    /// `block` is a live block that has this `layout`, and nobody uses it afterwards.
    #[inline(always)]
    pub(in crate::hosted) unsafe fn deallocate_block(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives the block up, and each `Local` is this thread's. There is a cache only while every
        // block suits the class of its layout.
        unsafe {
            if let Some(class) = class_to_free(block, layout.size(), layout.align()) {
                let push_on = |cache: &Cache| cache.push(Label::of(Some(class)), block.addr());
                // Each way has a push of its own, which saves the second two jumps.
                if let Some(cache) = self.shortcut.cache_of(self.gates.free()) {
                    if !push_on(cache) {
                        core::hint::cold_path();
                        with_local_and(self, block.addr(), class, |local, this, address, class| {
                            this.release_slowly(address, class, local);
                        });
                    }
                    return;
                }
                if self.cache_past_tests(block).is_some_and(push_on) {
                    return;
                }
            }
            core::hint::cold_path();
            with_local_and(self, block, layout, |local, this, block, layout| {
                this.deallocate_by(local, block, layout)
            });
        }
    }

    /// # Safety
    /// `block` is a live block that has this `layout`, and on success only the result is used. `size` is not zero.
    #[inline(always)]
    pub(in crate::hosted) unsafe fn reallocate_block(
        &self,
        block: *mut u8,
        layout: Layout,
        size: usize,
    ) -> *mut u8 {
        // SAFETY: the caller guarantees all but the `Local`, which is this thread's.
        with_local_and(self, (block, size), layout, |local, this, (block, size), layout| unsafe {
            // To keep the size may be a request to compact the block.
            match this.unwatched_cache(local, block).filter(|_| size != layout.size()) {
                Some(cache) => this.reallocate_from(
                    Some(cache),
                    local,
                    block,
                    Some(layout.size()),
                    (size, layout.align()),
                ),
                None => {
                    core::hint::cold_path();
                    this.reallocate_watched(local, block, layout, size)
                }
            }
        })
    }
}
