//! Splitting and merging: how blocks are cut from free space, and given back.

use crate::heap::block::{Span, Used};
use crate::heap::index::Index;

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
}
