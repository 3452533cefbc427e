//! Splitting: how a used block is cut from free space.

use crate::heap::Heap;
use crate::heap::block::{Header, Span, Used};
use crate::heap::index::Index;

impl Heap {
    /// Makes `span` a used block, and counts it.
    ///
    /// # Safety
    /// `span` is in this heap, and `header` is for its size.
    #[inline(always)]
    unsafe fn occupy(&mut self, span: Span, header: Header) -> Used {
        // SAFETY: the caller guarantees that `header` is that of a used block of the span's size.
        let used = unsafe { span.into_used(header) };
        self.usage.add(used.capacity());
        used
    }

    /// As [`cut`](Self::cut), when nothing is left.
    ///
    /// # Safety
    /// `span` was a free block of this heap.
    #[inline(always)]
    pub(super) unsafe fn use_whole(&mut self, span: Span) -> Used {
        span.tell_next(false);
        // SAFETY: the caller guarantees that `span` was a free block of this heap, so no free block is before it. The
        // header is made for its size.
        unsafe { self.occupy(span, Header::of_used(span.size(), false)) }
    }

    /// As [`cut`](Self::cut), when something is left, which then belongs in a list.
    ///
    /// # Safety
    /// `span` was in a list of the home zone, and has more than `size` bytes, a block size.
    #[inline(always)]
    pub(super) unsafe fn cut_listed(&mut self, span: Span, size: usize) -> Used {
        // SAFETY: the caller guarantees that `span` was in a list of the home zone, and has more than `size` bytes. So
        // the rest is not empty, is below the bound too, and has a used block on either side.
        unsafe {
            // A call costs WebAssembly a dozen instructions, so this is worth its bytes there.
            if cfg!(all(favours_size, not(target_family = "wasm"))) {
                return self.cut(span, size, false);
            }
            let (front, rest) = span.split(size);
            self.home.index.push(rest.into_free());
            self.occupy(front, Header::of_used(size, false))
        }
    }

    /// Makes the front of `span` a used block of `size` bytes, and counts it. The rest stays free.
    ///
    /// ```text
    /// [          free          ]  ->  [ used ][     free     ]
    /// ```
    ///
    /// # Safety
    /// `span` is in this heap, and the block after it is used and takes it for free. `previous_free` tells of the block
    /// before it. `size` is a block size that fits.
    #[inline(always)]
    pub(super) unsafe fn cut(&mut self, span: Span, size: usize, previous_free: bool) -> Used {
        // SAFETY: the caller guarantees that `span` is in this heap and before a used block, and that `size` is a block
        // size that fits. After the cut, a used block of that size starts where the span did.
        unsafe {
            self.cut_with(span, Header::of_used(size, previous_free));
            Used::at(span.start(), size)
        }
    }

    /// The work of [`cut`](Self::cut), with arguments that fit a small processor's registers.
    ///
    /// # Safety
    /// As for `cut`.
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
    unsafe fn cut_with(&mut self, span: Span, header: Header) {
        // SAFETY: the size fits and is not zero. The rest has a used block on either side.
        unsafe {
            let (front, rest) = span.split(header.size());
            self.occupy(front, header);
            if rest.size() == 0 {
                span.tell_next(false);
            } else {
                self.home.index_for(rest.start()).put(rest);
            }
        }
    }
}

impl Index {
    /// Leaves the first `padding` bytes of `span` free, and gives the rest.
    ///
    /// # Safety
    /// `span` is in reach of this index, which has a table, and has no free block before it. `padding` is a multiple of
    /// the granule and at most the span's size, and the rest is about to begin with a used block.
    #[inline(always)]
    pub(super) unsafe fn skip(&mut self, span: Span, padding: usize) -> Span {
        // SAFETY: the caller guarantees that `padding` is whole granules of `span`, which is in reach of this index.
        // The front has no free block before it, and is about to have a used one after it.
        unsafe {
            let (front, rest) = span.split(padding);
            if padding != 0 {
                self.put(front);
            }
            rest
        }
    }
}
