//! The path of each call. Misuse comes back as a value, so that a caller can leave its lock first.

use super::block::{self, Free, GRANULE, Used};
use super::fit::Fit;
use super::misuse::Misuse;
use super::place::Reshape;
use super::{FAVOURS_SPEED, HARDENED, Heap};
use core::alloc::Layout;
use core::ptr::NonNull;

/// A block, or none for lack of room; or the caller's bug.
pub(crate) type Served = Result<Option<NonNull<u8>>, Misuse>;

/// A way to choose a free block. Best fit is a type of its own, so that it links none of the others.
pub(crate) trait Policy: Copy {
    fn allocate(self, heap: &mut Heap, layout: Layout) -> Served;
}

#[derive(Clone, Copy)]
pub(crate) struct BestFit;

impl Policy for BestFit {
    #[inline(always)]
    fn allocate(self, heap: &mut Heap, layout: Layout) -> Served {
        if HARDENED {
            return heap.search_and_allocate(layout);
        }
        if FAVOURS_SPEED
            && layout.align() <= GRANULE
            && heap.home.is_alone()
            && let Some(used) = heap.home.index.allocate_quickly(block::size_for(layout.size()))
        {
            return heap.hand_out(used, layout.size()).map(Some);
        }
        Ok(heap.allocate_slowly(layout))
    }
}

impl Policy for Fit {
    fn allocate(self, heap: &mut Heap, layout: Layout) -> Served {
        if self == Fit::Best {
            return BestFit.allocate(heap, layout);
        }
        let size = block::size_for(layout.size());
        let served = heap.allocate_from(heap.home.choose(size, layout.align(), self, heap.rover), layout)?;
        if let (Fit::Next, Some(payload)) = (self, served) {
            heap.rover = payload.addr().get() - block::HEADER + size;
        }
        Ok(served)
    }
}

impl Heap {
    /// Only a hardened build finds misuse while it allocates, so this result fits a register.
    #[inline(never)]
    fn allocate_slowly(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        if FAVOURS_SPEED
            && layout.align() > GRANULE
            && self.home.is_alone()
            && let Some(used) =
                self.home.index.allocate_aligned_quickly(block::size_for(layout.size()), layout.align())
        {
            return self.hand_out(used, layout.size()).ok();
        }
        self.search_and_allocate(layout).ok().flatten()
    }

    #[cfg_attr(favours_size, inline(always))]
    #[cfg_attr(not(favours_size), inline(never))]
    fn search_and_allocate(&mut self, layout: Layout) -> Served {
        let (size, align) = (block::size_for(layout.size()), layout.align());
        let chosen = self.home.probe(size, align).or_else(|| self.home.sift(size, align));
        self.allocate_from(chosen, layout)
    }

    /// `chosen` is a free block of this heap that holds `layout`.
    #[inline(always)]
    fn allocate_from(&mut self, chosen: Option<Free>, layout: Layout) -> Served {
        self.guard_links()?;
        let Some(free) = chosen else { return Ok(None) };
        let (size, padding) = (block::size_for(layout.size()), free.padding(layout.align()));
        self.guard_reuse(free, free.start() + padding..free.start() + padding + size)?;
        let index = self.home.index_for(free.start());
        // SAFETY: the block is in its zone's index, and holds the padding and the size.
        let used = unsafe {
            let span = index.take(free);
            index.cut(span, padding, size, false)
        };
        self.hand_out(used, layout.size()).map(Some)
    }

    /// Counts `used`, just made for a request of `size` bytes, and gives it to the caller.
    #[inline(always)]
    fn hand_out(&mut self, used: Used, size: usize) -> Result<NonNull<u8>, Misuse> {
        self.used += used.capacity();
        self.peak = self.peak.max(self.used);
        // SAFETY: `size_for` left room for the canary.
        unsafe { self.room_of(used).arm(size) };
        self.guard_links().map(|()| used.payload())
    }

    /// # Safety
    /// `used` is a used block of this heap.
    #[inline(always)]
    unsafe fn take_back(&mut self, used: Used) -> Result<(), Misuse> {
        self.used -= used.capacity();
        // SAFETY: the block is in reach of its zone's index.
        unsafe {
            if FAVOURS_SPEED && self.home.is_alone() {
                self.home.index.release_quickly(used);
            } else {
                self.release_slowly(used);
            }
        }
        self.guard_links()
    }

    /// # Safety
    /// As for [`take_back`](Self::take_back).
    #[cold]
    unsafe fn release_slowly(&mut self, used: Used) {
        // SAFETY: the block is in reach of its zone's index.
        unsafe { self.home.index_for(used.start()).release(used) };
    }

    /// # Safety
    /// `pointer` is a block of this heap, and `claimed`, if given, is the size of its layout.
    #[inline(always)]
    pub(crate) unsafe fn try_free(
        &mut self,
        pointer: NonNull<u8>,
        claimed: Option<usize>,
    ) -> Result<(), Misuse> {
        // SAFETY: the caller's promise.
        unsafe { self.take_back(self.identify(pointer, claimed)?.0) }
    }

    /// Gives a block `new_size` bytes, in its neighbourhood or wherever `policy` says.
    ///
    /// # Safety
    /// As for [`try_free`](Self::try_free); `align` is a power of two.
    #[inline]
    pub(crate) unsafe fn try_resize(
        &mut self,
        pointer: NonNull<u8>,
        claimed: Option<usize>,
        (new_size, align): (usize, usize),
        policy: impl Policy,
    ) -> Served {
        // SAFETY: the caller's promise.
        let (used, old_size) = unsafe { self.identify(pointer, claimed)? };
        // SAFETY: as above.
        unsafe { core::hint::assert_unchecked(align.is_power_of_two()) };
        let Ok(layout) = Layout::from_size_align(new_size, align) else { return Ok(None) };
        let (size, keep) = (block::size_for(new_size), old_size.min(new_size));
        if !HARDENED && size == used.size() {
            return Ok(Some(used.payload()));
        }
        // SAFETY: the block is a used one of this heap, and `keep` fits both sizes.
        unsafe {
            if !FAVOURS_SPEED {
                return self.relocate(used, layout, keep, policy);
            }
            if let Some(resized) =
                self.home.is_alone().then(|| self.home.index.resize_quickly(used, size)).flatten()
            {
                self.used -= used.capacity();
                return self.hand_out(resized, new_size).map(Some);
            }
            Ok(self.resize_slowly(used, layout, keep, policy))
        }
    }

    /// # Safety
    /// As for [`relocate`](Self::relocate). The result is as for [`allocate_slowly`](Self::allocate_slowly).
    #[inline(never)]
    unsafe fn resize_slowly(
        &mut self,
        used: Used,
        layout: Layout,
        keep: usize,
        policy: impl Policy,
    ) -> Option<NonNull<u8>> {
        // SAFETY: the caller's promise.
        unsafe { self.relocate(used, layout, keep, policy) }.ok().flatten()
    }

    /// # Safety
    /// `used` is a used block of this heap, and `keep` bytes fit both it and `layout`.
    #[inline(always)]
    unsafe fn relocate(&mut self, used: Used, layout: Layout, keep: usize, policy: impl Policy) -> Served {
        if let Some(plan) = Reshape::to_size(used, block::size_for(layout.size()), layout.align()) {
            // SAFETY: the plan is for this block, and `keep` fits both sizes.
            return unsafe { self.reshape(used, plan, keep, layout.size()) }.map(Some);
        }
        let Some(new) = policy.allocate(self, layout)? else { return Ok(None) };
        // SAFETY: both blocks are used, distinct, and hold `keep` bytes.
        unsafe {
            used.copy_to(new.addr().get(), keep);
            self.take_back(used)?;
        }
        Ok(Some(new))
    }

    /// # Safety
    /// As for [`Index::reshape`](super::index::Index::reshape); `plan` is for a request of `size` bytes.
    #[inline(always)]
    pub(super) unsafe fn reshape(
        &mut self,
        used: Used,
        plan: Reshape,
        keep: usize,
        size: usize,
    ) -> Result<NonNull<u8>, Misuse> {
        self.guard_reshape(plan)?;
        // SAFETY: the caller's promise.
        let reshaped = unsafe { self.home.index_for(used.start()).reshape(used, plan, keep) };
        self.used -= used.capacity();
        self.hand_out(reshaped, size)
    }

    /// # Safety
    /// As for [`Heap::slide`].
    pub(crate) unsafe fn try_slide(
        &mut self,
        pointer: NonNull<u8>,
        layout: Layout,
    ) -> Result<NonNull<u8>, Misuse> {
        // SAFETY: the caller's promise. The plan is for this block, at its own size.
        unsafe {
            let (used, size) = self.identify(pointer, Some(layout.size()))?;
            let plan = Reshape::backwards(used, used.size(), layout.align());
            plan.map_or(Ok(used.payload()), |plan| self.reshape(used, plan, size, size))
        }
    }

    /// # Safety
    /// As for [`Heap::usable_size`].
    pub(crate) unsafe fn try_usable_size(&self, pointer: NonNull<u8>) -> Result<usize, Misuse> {
        // SAFETY: the caller's promise.
        unsafe { self.identify(pointer, None) }.map(|(_, size)| size)
    }
}
