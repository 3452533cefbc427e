//! Freeing: the block is identified, and then merged with its free neighbours.

use crate::heap::Heap;
use crate::heap::block::{Span, Used};
use crate::heap::index::Index;
use crate::support::misuse::Misuse;
use core::ptr::NonNull;

impl Index {
    /// The span of `block`, and of the free block `after` it if there is one. The next used block takes it for free.
    ///
    /// # Safety
    /// `block` is a used block in reach of this index. `after` tells whether the next block is free.
    #[inline(always)]
    pub(super) unsafe fn open_up(&mut self, block: Used, after: bool) -> Span {
        if after {
            // SAFETY: a free neighbour is in this index.
            return block.span().join(unsafe { self.take(block.after()) });
        }
        block.span().tell_next(true);
        block.span()
    }

    /// Frees `block` and merges it with its free neighbours. O(log n).
    ///
    /// ```text
    /// [ free ][ block ][ free ]  ->  [          free          ]
    /// ```
    ///
    /// # Safety
    /// `block` is a used block in reach of this index. `before` and `after` tell which neighbours are free.
    #[inline(always)]
    unsafe fn merge(&mut self, before: bool, block: Used, after: bool) {
        // SAFETY: a free neighbour is in this index. Once both are merged, no free neighbour is left.
        unsafe {
            let mut span = self.open_up(block, after);
            if before {
                block.mark_free();
                span = self.take(block.before()).join(span);
            }
            span.poison(block.range());
            self.put(span);
        }
    }

    /// [`merge`](Self::merge), compiled for one case.
    ///
    /// # Safety
    /// As for `merge`.
    #[inline(never)]
    unsafe fn merge_with<const BEFORE: bool, const AFTER: bool>(&mut self, block: Used) {
        // SAFETY: the caller guarantees that `block` is a used block in reach of this index, and that `BEFORE` and
        // `AFTER` tell which neighbours are free.
        unsafe { self.merge(BEFORE, block, AFTER) }
    }
}

impl Heap {
    /// # Safety
    /// `block` is a used block of this heap.
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
    unsafe fn release(&mut self, block: Used) {
        self.usage.subtract(block.capacity());
        // SAFETY: the block is in reach of its zone's index, and each case is the true one.
        unsafe {
            if !self.home.is_alone() {
                return self.release_far(block);
            }
            let index = &mut self.home.index;
            match (block.previous_is_free(), block.next_is_free()) {
                (before, after) if cfg!(favours_size) => index.merge(before, block, after),
                (false, false) => index.merge(false, block, false),
                (false, true) => index.merge_with::<false, true>(block),
                (true, false) => index.merge_with::<true, false>(block),
                (true, true) => index.merge_with::<true, true>(block),
            }
        }
    }

    /// # Safety
    /// As for [`release`](Self::release).
    #[cold]
    #[inline(never)]
    unsafe fn release_far(&mut self, block: Used) {
        // SAFETY: the block is in reach of its zone's index.
        unsafe {
            self.home.index_for(block.start()).merge(block.previous_is_free(), block, block.next_is_free())
        };
    }

    /// # Safety
    /// As for [`release`](Self::release).
    #[inline(always)]
    pub(super) unsafe fn take_back(&mut self, block: Used) -> Result<(), Misuse> {
        // SAFETY: the caller guarantees that `block` is a used block of this heap.
        unsafe { self.release(block) };
        self.guard_links()
    }

    /// # Safety
    /// `pointer` is a block of this heap, and `claimed`, if given, is the size of its layout.
    #[inline(always)]
    pub(crate) unsafe fn try_free(
        &mut self,
        pointer: NonNull<u8>,
        claimed: Option<usize>,
    ) -> Result<(), Misuse> {
        // SAFETY: the caller guarantees that `pointer` is a block of this heap, and that `claimed` is a layout's size.
        // What `identify` accepts is a used block.
        unsafe { self.take_back(self.identify(pointer, claimed)?.0) }
    }
}
