//! The common cases once more, with no call and no tree, so that they need no stack frame.
//!
//! Each function either places exactly as the general path would, or changes nothing and declines.

use crate::heap::block::{Free, GRANULE, MIN_INDEXED, Span, Used};
use crate::heap::index::Index;
use core::hint::select_unpredictable;

impl Index {
    /// Cuts `size` bytes, a block size, from the best fit.
    #[inline(always)]
    pub(super) fn allocate_quickly(&mut self, size: usize) -> Option<Used> {
        // SAFETY: the block is taken out of the index and holds `size`. The rest has used neighbours, and
        // goes where its size says.
        unsafe {
            if let Some(exact) = self.lists.pop_exact(&self.base, size) {
                let span = exact.dissolve();
                span.tell_next(false);
                return Some(span.into_used(false));
            }
            if let Some(listed) = self.lists.least_from(size + GRANULE) {
                let (front, rest) = self.lists.pop(&self.base, listed).dissolve().split(size);
                self.lists.push(&self.base, rest.into_free());
                return Some(front.into_used(false));
            }
            if self.spare.size() < size + self.lists.bound() || self.spare.size() >= self.tree_floor as usize
            {
                return None;
            }
            let (front, rest) = self.spare.dissolve().split(size);
            self.spare = rest.into_free();
            Some(front.into_used(false))
        }
    }

    /// As [`allocate_quickly`](Self::allocate_quickly) for an `align` above the granule, from the lists.
    #[inline(always)]
    pub(super) fn allocate_aligned_quickly(&mut self, size: usize, align: usize) -> Option<Used> {
        let best = self.lists.least_from(size.max(MIN_INDEXED))?;
        let roomy = self.lists.least_from(size + (align - GRANULE))?;
        // SAFETY: the block is taken out of the index, and holds the padding and `size`. What is left on
        // either side has used neighbours, and is below the lists' bound.
        unsafe {
            let listed =
                select_unpredictable(self.lists.first(&self.base, best).holds(size, align), best, roomy);
            let free = self.lists.pop(&self.base, listed);
            let (padding, span) = free.dissolve().split(free.padding(align));
            let used = self.keep_front(span, size, padding.size() != 0);
            if padding.size() != 0 {
                self.lists.push(&self.base, padding.into_free());
            }
            Some(used)
        }
    }

    /// Makes `size` bytes of `span` a used block, and lists the rest.
    ///
    /// # Safety
    /// As for [`cut_front`](Self::cut_front); the rest is below the lists' bound.
    #[inline(always)]
    unsafe fn keep_front(&mut self, span: Span, size: usize, previous_free: bool) -> Used {
        // SAFETY: the caller's promise.
        unsafe {
            let (front, rest) = span.split(size);
            if rest.size() == 0 {
                front.tell_next(false);
            } else {
                self.lists.push(&self.base, rest.into_free());
            }
            front.into_used(previous_free)
        }
    }

    /// Gives `block` a size of `size` bytes where it is.
    ///
    /// # Safety
    /// `block` is a used block in reach of this index, and `size` is a block size.
    #[inline(always)]
    pub(super) unsafe fn resize_quickly(&mut self, block: Used, size: usize) -> Option<Used> {
        let (after, previous_free, bound) =
            (block.free_after(), block.previous_is_free(), self.lists.bound());
        let after_size = after.map_or(0, Free::size);
        let rest = (block.size() + after_size).checked_sub(size)?;
        // SAFETY: the block after is taken out of the index, and the two hold `size`. The rest has used
        // neighbours, and goes where its size says.
        unsafe {
            if rest < bound && after_size < bound {
                self.unlink(after);
                return Some(self.keep_front(joined(block, after), size, previous_free));
            }
            after.filter(|after| after.start() == self.spare.start() && rest >= bound)?;
            let (front, rest) = joined(block, after).split(size);
            self.spare = rest.into_free();
            Some(front.into_used(previous_free))
        }
    }

    /// As [`release`](Self::release), which it calls if it has to.
    ///
    /// # Safety
    /// `block` is a used block in reach of this index.
    #[inline(always)]
    pub(super) unsafe fn release_quickly(&mut self, block: Used) {
        // SAFETY: the caller's promise, and the arguments tell truly which neighbours are free.
        unsafe {
            match (block.previous_is_free(), block.free_after().is_some()) {
                (false, false) => self.merge_quickly(None, block, None),
                (false, true) => self.merge_with::<false, true>(block),
                (true, false) => self.merge_with::<true, false>(block),
                (true, true) => self.merge_with::<true, true>(block),
            }
        }
    }

    /// A function for each pair of neighbours, so that each saves only the registers that it needs.
    ///
    /// # Safety
    /// As for `release_quickly`; the parameters tell which neighbours are free.
    #[inline(never)]
    unsafe fn merge_with<const BEFORE: bool, const AFTER: bool>(&mut self, block: Used) {
        // SAFETY: the caller's promise.
        unsafe {
            let before = BEFORE.then(|| block.free_before().unwrap_unchecked());
            self.merge_quickly(before, block, AFTER.then(|| block.free_after().unwrap_unchecked()));
        }
    }

    /// # Safety
    /// As for `release_quickly`; `before` and `after` are the free neighbours.
    #[inline(always)]
    unsafe fn merge_quickly(&mut self, before: Option<Free>, block: Used, after: Option<Free>) {
        let (bound, spare) = (self.lists.bound(), self.spare.start());
        let size = |neighbour: Option<Free>| neighbour.map_or(0, Free::size);
        let is_spare = |neighbour: Option<Free>| neighbour.is_some_and(|free| free.start() == spare);
        // SAFETY: a neighbour below the lists' bound is in a list, and the merged block has no free neighbour.
        unsafe {
            if size(before) + block.size() + size(after) < bound {
                self.unlink(after);
                self.unlink(before);
                self.lists.push(&self.base, merged(before, block, after));
            } else if is_spare(after) && size(before) < bound {
                self.unlink(before);
                self.spare = merged(before, block, after);
            } else if is_spare(before) && size(after) < bound {
                self.unlink(after);
                self.spare = merged(before, block, after);
            } else {
                self.release(block);
            }
        }
    }

    /// # Safety
    /// `neighbour`, if there is one, is a free block of this index, below the lists' bound.
    #[inline(always)]
    unsafe fn unlink(&mut self, neighbour: Option<Free>) {
        if let Some(free) = neighbour {
            // SAFETY: the caller's promise.
            unsafe { self.lists.unlink(&self.base, free) };
        }
    }
}

/// Gives up `block` and the free block after it, which is in no index.
#[inline(always)]
fn joined(block: Used, after: Option<Free>) -> Span {
    let span = block.mark_free();
    let Some(after) = after else {
        span.tell_next(true);
        return span;
    };
    span.join(after.dissolve())
}

/// Makes one free block of `block` and its free neighbours, which are in no index.
#[inline(always)]
fn merged(before: Option<Free>, block: Used, after: Option<Free>) -> Free {
    let span = joined(block, after);
    // SAFETY: the span has at least the block.
    unsafe { before.map_or(span, |before| before.dissolve().join(span)).into_free() }
}
