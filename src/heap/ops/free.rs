//! Freeing: the block is identified, and then merged with its free neighbours.
//!
//! ```text
//! [ free ][ block ][ free ]  ->  [          free          ]
//! ```

use crate::heap::Heap;
use crate::heap::block::{Free, GRANULE, MIN_INDEXED, Span, Used};
use crate::heap::guard::CHECKS_REUSE;
use crate::heap::index::Index;
use crate::support::config::AVOIDS_BRANCHES;
use crate::support::misuse::Misuse;
use core::hint::assert_unchecked;
use core::ptr::NonNull;

impl Heap {
    /// Frees a block. `align` is only a hint. O(log n).
    ///
    /// # Safety
    /// `pointer` is a block of this heap, and `claimed`, if given, is the size of its layout.
    #[inline(always)]
    pub(crate) unsafe fn try_free(
        &mut self,
        pointer: NonNull<u8>,
        claimed: Option<usize>,
        align: usize,
    ) -> Result<(), Misuse> {
        // SAFETY: the caller guarantees that `pointer` is a block of this heap, and that `claimed` is a layout's size. What
        // `identify` accepts is a used block. Each of the shorter ways is told the truth of its neighbours.
        unsafe {
            let (block, _) = self.identify(pointer, claimed)?;
            if CHECKS_REUSE || cfg!(favours_size) {
                self.release(block);
            } else if !self.home.is_alone() {
                self.release_anywhere(block);
            } else if AVOIDS_BRANCHES && align == 2 * GRANULE {
                self.release_among_slivers(block);
            } else {
                match (block.previous_is_free(), block.next_is_free()) {
                    (false, false) => self.release_beside::<false, false>(block),
                    (false, true) => self.release_and_merge::<false, true>(block),
                    (true, false) => self.release_and_merge::<true, false>(block),
                    (true, true) => self.release_and_merge::<true, true>(block),
                }
            }
        }
        self.guard_links()
    }

    /// The way that serves any block in any build.
    ///
    /// # Safety
    /// `block` is a used block of this heap.
    #[inline(always)]
    unsafe fn release(&mut self, block: Used) {
        // SAFETY: the caller guarantees that the block is used. Once both are merged, no free neighbour is left.
        unsafe {
            let span = self.coalesce(block, block.previous_is_free());
            span.poison(block.range());
            self.home.index_for(block.start()).put(span);
        }
    }

    /// Gives up `block`, and takes out the free block after it, if there is one, and if asked the one `before`. The next used
    /// block takes their span for free. In WebAssembly a call costs too much time for the bytes that it saves.
    ///
    /// # Safety
    /// `block` is a used block of this heap, and `before` is true only if the block before it is free.
    #[cfg_attr(all(favours_size, not(target_family = "wasm")), inline(never))]
    #[cfg_attr(any(not(favours_size), target_family = "wasm"), inline(always))]
    pub(super) unsafe fn coalesce(&mut self, block: Used, before: bool) -> Span {
        self.usage.subtract(block.capacity());
        let (index, mut span) = (self.home.index_for(block.start()), block.span());
        // SAFETY: these neighbours are free, and so in the block's zone's index.
        unsafe {
            if block.next_is_free() {
                self.usage.merge(1);
                span = span.join(index.take(block.after()));
            } else {
                span.tell_next(true);
            }
            if before {
                self.usage.merge(1);
                block.mark_free();
                span = index.take(block.before()).join(span);
            }
        }
        span
    }
}

// A build for speed takes these shorter ways.
impl Heap {
    /// # Safety
    /// `block` is a used block of this heap.
    #[cold]
    #[inline(never)]
    unsafe fn release_anywhere(&mut self, block: Used) {
        // SAFETY: the caller guarantees that the block is a used one of this heap.
        unsafe { self.release(block) }
    }

    /// # Safety
    /// `block` is a used block of this heap, which has one zone and is not hardened. `BEFORE` and `AFTER` tell which
    /// neighbours are free.
    #[inline(always)]
    unsafe fn release_beside<const BEFORE: bool, const AFTER: bool>(&mut self, block: Used) {
        self.usage.subtract(block.capacity());
        // SAFETY: the caller guarantees which neighbours are free. They are below the bound if the whole is.
        unsafe {
            let before = if BEFORE { block.before().size() } else { 0 };
            let after = if AFTER { block.after().size() } else { 0 };
            let (index, span) =
                (&mut self.home.index, Span::over(block.start() - before..block.range().end + after));
            if !AFTER {
                span.tell_next(true);
            }
            if BEFORE {
                block.mark_free();
            }
            if !BEFORE && !AFTER {
                return index.put(span);
            }
            self.usage.merge(usize::from(BEFORE) + usize::from(AFTER));
            if span.size() >= index.bound() {
                return index.merge_large(span, before, after);
            }
            if AFTER {
                index.unlink(Free::at(block.range().end, after));
            }
            if BEFORE {
                index.unlink(Free::at(span.start(), before));
            }
            assert_unchecked(span.size() >= MIN_INDEXED);
            index.push(span.into_free());
        }
    }

    /// # Safety
    /// As for [`release_beside`](Self::release_beside).
    #[inline(never)]
    unsafe fn release_and_merge<const BEFORE: bool, const AFTER: bool>(&mut self, block: Used) {
        // SAFETY: the caller guarantees what that needs.
        unsafe { self.release_beside::<BEFORE, AFTER>(block) }
    }

    /// All padding at an alignment of two granules is a sliver, so such blocks have one on either side half of the time. Here
    /// a sliver takes the same branches as a used neighbour does.
    ///
    /// # Safety
    /// `block` is a used block of this heap, which has one zone and is not hardened.
    #[inline(never)]
    unsafe fn release_among_slivers(&mut self, block: Used) {
        let (before, after) = block.free_around();
        self.usage.subtract(block.capacity());
        self.usage.merge(usize::from(before != 0) + usize::from(after != 0));
        block.mark_free();
        // SAFETY: the free neighbours have these sizes. They are below the bound if the whole is.
        unsafe {
            let (index, span) =
                (&mut self.home.index, Span::over(block.start() - before..block.range().end + after));
            span.tell_next(true);
            if span.size() >= index.bound() {
                return index.merge_large(span, before, after);
            }
            if after >= MIN_INDEXED {
                index.unlink(Free::at(block.range().end, after));
            }
            if before >= MIN_INDEXED {
                index.unlink(Free::at(span.start(), before));
            }
            index.push(span.into_free());
        }
    }
}

impl Index {
    /// Makes `span` one free block, in place of those of `before` and `after` bytes at its ends. Zero is none.
    ///
    /// # Safety
    /// The span is not below the bound, and those blocks are in this index. The rest is as for [`put`](Self::put).
    #[inline(never)]
    unsafe fn merge_large(&mut self, span: Span, before: usize, after: usize) {
        // SAFETY: the caller guarantees that there are such blocks, and that the span is large. A sliver is in no list.
        unsafe {
            if after >= MIN_INDEXED {
                self.take(Free::at(span.start() + span.size() - after, after));
            }
            if before >= MIN_INDEXED {
                self.take(Free::at(span.start(), before));
            }
            assert_unchecked(span.size() >= self.bound());
            self.put(span);
        }
    }
}
