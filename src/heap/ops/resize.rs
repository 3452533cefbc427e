//! Resizing: a block stays if it can, else slides back into free space, and only else moves.

use super::allocate::{Policy, Served};
use crate::heap::Heap;
use crate::heap::block::{self, Free, HEADER, Used};
use crate::heap::index::Index;
use crate::support::config::FAVOURS_SPEED;
use crate::support::hardened::HAS_CANARIES;
use crate::support::misuse::Misuse;
use core::alloc::Layout;
use core::ptr::NonNull;

/// Where a used block can take a new size without leaving its neighbourhood.
#[derive(Clone, Copy)]
struct Reshape {
    /// The free block in front, if the block slides back into it.
    before: Option<Free>,
    after: Option<Free>,
    /// The block's new start.
    start: usize,
    size: usize,
}

impl Reshape {
    /// Stays in place if `size` bytes fit there, and else slides back if they fit then.
    #[inline]
    fn to_size(block: Used, size: usize, align: usize) -> Option<Self> {
        let after = block.free_after();
        let end = after.map_or(block.range().end, Free::end);
        if size <= end - block.start() {
            return Some(Reshape { before: None, after, start: block.start(), size });
        }
        Self::backwards(block, size, align).filter(|plan| size <= end - plan.start)
    }

    /// Slides as far back as alignment allows, if that is any distance.
    #[inline]
    fn backwards(block: Used, size: usize, align: usize) -> Option<Self> {
        let before = block.free_before().filter(|before| before.padding(align) < before.size())?;
        let start = before.start() + before.padding(align);
        Some(Reshape { before: Some(before), after: block.free_after(), start, size })
    }
}

impl Index {
    /// Carries out `plan`, keeping the first `keep` bytes of the payload. O(log n), and the copy.
    ///
    /// ```text
    /// shrink:      [     block     ][ free ]  ->  [ block ][     free     ]
    /// grow:        [ block ][     free     ]  ->  [     block     ][ free ]
    /// slide back:  [ free ][ block ][ free ]  ->  [       block      ][ f ]
    /// ```
    ///
    /// # Safety
    /// `block` is a used block in reach of this index, `plan` was just made for it, and `keep` bytes
    /// fit both the old and the new size.
    #[inline]
    unsafe fn reshape(&mut self, block: Used, plan: Reshape, keep: usize) -> Used {
        let previous_free = plan.before.is_none() && block.previous_is_free();
        let (mut span, mut padding) = (block.mark_free(), 0);
        // SAFETY: the plan's neighbours are in this index, and its block lies in their joined span. The
        // bytes move after the neighbours' links are read and before any new header is written.
        unsafe {
            if let Some(after) = plan.after {
                span = span.join(self.take(after));
            }
            if let Some(before) = plan.before {
                (span, padding) = (self.take(before).join(span), plan.start - before.start());
                block.copy_to(plan.start + HEADER, keep);
            }
            span.poison((plan.start + plan.size).max(block.start())..block.range().end);
            span.tell_next(true);
            self.cut(span, padding, plan.size, previous_free)
        }
    }
}

impl Heap {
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
        let has_nothing_to_change = size == used.size() && !HAS_CANARIES;
        if has_nothing_to_change {
            return Ok(Some(used.payload()));
        }
        // SAFETY: the block is a used one of this heap, and `keep` fits both sizes.
        unsafe {
            if !FAVOURS_SPEED {
                return self.relocate(used, layout, keep, policy);
            }
            if self.home.is_alone()
                && let Some(resized) = self.home.index.resize_quickly(used, size)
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
    /// As for [`Index::reshape`]; `plan` is for a request of `size` bytes.
    #[inline(always)]
    unsafe fn reshape(
        &mut self,
        used: Used,
        plan: Reshape,
        keep: usize,
        size: usize,
    ) -> Result<NonNull<u8>, Misuse> {
        self.guard_reshape([plan.before, plan.after], plan.start..plan.start + plan.size)?;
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
}
