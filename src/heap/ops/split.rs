//! Splitting: how a used block is cut from free space.

use crate::heap::Heap;
use crate::heap::block::{Header, MIN_INDEXED, Span, Used};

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

    /// As [`cut_at`](Self::cut_at), when nothing is left.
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

    /// As [`cut_at`](Self::cut_at), when something is left, which then belongs in a list.
    ///
    /// # Safety
    /// `span` was in a list of the home zone, and has more than `size` bytes, a block size.
    #[inline(always)]
    pub(super) unsafe fn cut_listed(&mut self, span: Span, size: usize) -> Used {
        // SAFETY: the caller guarantees that `span` was in a list of the home zone, and has more than `size` bytes. So
        // the rest is not empty, is below the bound too, and has a used block on either side.
        unsafe {
            let (front, rest) = span.split(size);
            self.usage.split(1);
            self.home.index.push(rest.into_free());
            self.occupy(front, Header::of_used(size, false))
        }
    }

    /// As [`cut_at`](Self::cut_at), for an aligned request. That often leaves a sliver on one side or both, at random, so a
    /// sliver takes the same branches as nothing does.
    ///
    /// # Safety
    /// `span` was a free block of the home zone, and if `WAS_LISTED` in a list. It holds the `padding`, which is whole
    /// granules and below the bound, and `size`, a block size. The build is not hardened.
    #[inline(always)]
    pub(super) unsafe fn cut_padded<const WAS_LISTED: bool>(
        &mut self,
        span: Span,
        padding: usize,
        size: usize,
    ) -> Used {
        // SAFETY: the caller guarantees that the span holds the padding and the size, and which parts belong in a list. Where
        // there is no sliver, its fields are written in the new block, before that has its header.
        unsafe {
            let (front, back) = span.split(padding);
            let (middle, rest) = back.split(size);
            self.usage.split(usize::from(padding != 0) + usize::from(rest.size() != 0));
            if padding >= MIN_INDEXED {
                self.home.index.push(front.into_free());
            } else {
                span.first_granule().into_free();
            }
            if rest.size() < MIN_INDEXED {
                span.last_granule().into_free();
                span.tell_next(rest.size() != 0);
            } else if WAS_LISTED {
                self.home.index.push(rest.into_free());
            } else {
                self.home.index.put(rest);
            }
            self.occupy(middle, Header::of_used(size, padding != 0))
        }
    }

    /// Makes a used block with this `header` at `start` in `span`, and counts it. The rest stays free.
    ///
    /// ```text
    /// [            free            ]  ->  [ padding ][ used ][  free  ]
    /// ```
    ///
    /// # Safety
    /// `span` is in this heap, and the block after it is used and takes it for free. The block lies in it, after whole
    /// granules. If there are any, no free block is before the span, and otherwise `header` tells whether one is.
    #[inline(always)]
    pub(super) unsafe fn cut_at(&mut self, mut span: Span, start: usize, mut header: Header) -> Used {
        let size = header.size();
        // SAFETY: the caller guarantees that the block lies in the span. The padding has no free block before it, and is about to
        // have a used one after it.
        unsafe {
            if start != span.start() {
                let (padding, rest) = span.split(start - span.start());
                self.leave_free(padding);
                (span, header) = (rest, header.after_a_free_block());
            }
            self.cut_front(span, header);
            Used::at(start, size)
        }
    }

    /// The work of [`cut_at`](Self::cut_at) with no padding. Its arguments fit a small processor's registers.
    ///
    /// # Safety
    /// As for `cut_at`.
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
    unsafe fn cut_front(&mut self, span: Span, header: Header) {
        // SAFETY: the size fits and is not zero. The rest has a used block on either side.
        unsafe {
            let (front, rest) = span.split(header.size());
            self.occupy(front, header);
            if rest.size() == 0 {
                span.tell_next(false);
            } else {
                self.leave_free(rest);
            }
        }
    }

    /// Files a part that was split off a block.
    ///
    /// # Safety
    /// `part` is in this heap, is not empty, and has no free neighbour.
    #[inline(always)]
    unsafe fn leave_free(&mut self, part: Span) {
        self.usage.split(1);
        // SAFETY: the part is in reach of its zone's index, and the caller guarantees that no neighbour is free.
        unsafe { self.home.index_for(part.start()).put(part) };
    }
}
