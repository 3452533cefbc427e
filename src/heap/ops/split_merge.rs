//! Splitting and merging: how blocks are cut from free space, given back and reshaped.

use crate::heap::block::{Free, HEADER, Span, Used};
use crate::heap::index::Index;

/// Where a used block can take a new size without leaving its neighbourhood.
#[derive(Clone, Copy)]
pub(super) struct Reshape {
    /// The free block in front, if the block slides back into it.
    pub(crate) before: Option<Free>,
    pub(crate) after: Option<Free>,
    /// The block's new start.
    pub(crate) start: usize,
    pub(crate) size: usize,
}

impl Reshape {
    /// Stays in place if `size` bytes fit there, and else slides back if they fit then.
    #[inline]
    pub(super) fn to_size(block: Used, size: usize, align: usize) -> Option<Self> {
        let after = block.free_after();
        let end = after.map_or(block.range().end, Free::end);
        if size <= end - block.start() {
            return Some(Reshape { before: None, after, start: block.start(), size });
        }
        Self::backwards(block, size, align).filter(|plan| size <= end - plan.start)
    }

    /// Slides as far back as alignment allows, if that is any distance.
    #[inline]
    pub(super) fn backwards(block: Used, size: usize, align: usize) -> Option<Self> {
        let before = block.free_before().filter(|before| before.padding(align) < before.size())?;
        let start = before.start() + before.padding(align);
        Some(Reshape { before: Some(before), after: block.free_after(), start, size })
    }
}

impl Index {
    /// Makes the front of `span`, a whole free block until now, a used block.
    ///
    /// ```text
    /// [          free          ]  ->  [ used ][     free     ]
    /// ```
    ///
    /// # Safety
    /// `span` was just taken from this index, and `size` is a block size that fits in it.
    #[inline(always)]
    pub(super) unsafe fn cut_front(&mut self, span: Span, size: usize, previous_free: bool) -> Used {
        // SAFETY: the size fits and is not zero. The rest has a used block on either side.
        unsafe {
            let (front, rest) = span.split(size);
            if rest.size() == 0 {
                span.tell_next(false);
            } else {
                self.put(rest);
            }
            front.into_used(previous_free)
        }
    }

    /// As [`cut_front`](Self::cut_front), after `padding` bytes that stay free.
    ///
    /// ```text
    /// [          free          ]  ->  [ free ][ used ][ free ]
    /// ```
    ///
    /// # Safety
    /// As for `cut_front`; `padding` is a multiple of the granule, and `size` fits after it.
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
    pub(crate) unsafe fn cut(
        &mut self,
        span: Span,
        padding: usize,
        size: usize,
        previous_free: bool,
    ) -> Used {
        // SAFETY: both parts fit. The padding has a used block on either side.
        unsafe {
            let (front, rest) = span.split(padding);
            let used = self.cut_front(rest, size, previous_free || padding != 0);
            if padding != 0 {
                self.put(front);
            }
            used
        }
    }

    /// Frees `block` and merges it with its free neighbours. O(log n).
    ///
    /// ```text
    /// [ free ][ block ][ free ]  ->  [          free          ]
    /// ```
    ///
    /// # Safety
    /// `block` is a used block in reach of this index.
    #[inline(never)]
    pub(crate) unsafe fn release(&mut self, block: Used) {
        let (before, after) = (block.free_before(), block.free_after());
        let mut span = block.mark_free();
        span.poison(block.range());
        // SAFETY: a free neighbour is in this index. Once both are merged, no free neighbour is left.
        unsafe {
            match after {
                Some(after) => span = span.join(self.take(after)),
                None => span.tell_next(true),
            }
            if let Some(before) = before {
                span = self.take(before).join(span);
            }
            self.put(span);
        }
    }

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
    pub(super) unsafe fn reshape(&mut self, block: Used, plan: Reshape, keep: usize) -> Used {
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
