//! The three states of a block: used, free, and in between, as a span.

use super::hardened;
use super::header::{FREE, FRONT, Field, GRANULE, HEADER, Header, MIN_INDEXED, PASSED, PREVIOUS_FREE, RED};
use super::links::Links;
use crate::support::hardened::HAS_CANARIES;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::{self, NonNull};

/// Bytes between two block borders that belong to no block for the moment.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    start: usize,
    size: usize,
}

impl Span {
    /// # Safety
    /// `range` lies in a segment, in no block, starts at 4 mod 8 and has a header at its end.
    pub(crate) unsafe fn over(range: Range<usize>) -> Self {
        Span { start: range.start, size: range.end - range.start }
    }

    #[inline]
    pub(crate) fn size(self) -> usize {
        self.size
    }

    #[inline]
    pub(crate) fn join(self, next: Span) -> Span {
        debug_assert!(self.start + self.size == next.start);
        Span { start: self.start, size: self.size + next.size }
    }

    /// # Safety
    /// `front` is a multiple of [`GRANULE`] and at most the span's size.
    #[inline]
    pub(crate) unsafe fn split(self, front: usize) -> (Span, Span) {
        debug_assert!(front <= self.size && front.is_multiple_of(GRANULE));
        (Span { start: self.start, size: front }, Span { start: self.start + front, size: self.size - front })
    }

    /// Tells the block after this span whether its neighbour is free.
    #[inline]
    pub(crate) fn tell_next(self, free: bool) {
        let next = Field(self.start + self.size);
        next.set(if free { next.get() | PREVIOUS_FREE } else { next.get() & !PREVIOUS_FREE });
    }

    /// # Safety
    /// The span is not empty.
    #[inline]
    pub(crate) unsafe fn into_used(self, previous_free: bool) -> Used {
        Field(self.start).set(self.size as u32 | if previous_free { PREVIOUS_FREE } else { 0 });
        Used(self)
    }

    /// # Safety
    /// The span is not empty.
    #[inline]
    pub(crate) unsafe fn into_free(self) -> Free {
        let free = Free(self);
        Field(self.start).set(self.size as u32 | FREE);
        free.footer().set(self.size as u32);
        if free.is_indexed() {
            // SAFETY: the block was just made, and has room for the links.
            unsafe { hardened::seal_new(self.start) };
        }
        free
    }

    /// Poisons the part of `range` that is in the span, in a hardened build.
    #[inline]
    pub(crate) fn poison(self, range: Range<usize>) {
        // SAFETY: these bytes are in the span.
        unsafe { hardened::poison(range.start.max(self.start)..range.end.min(self.start + self.size)) };
    }
}

/// A block that a caller holds.
#[derive(Clone, Copy)]
pub(crate) struct Used(Span);

impl Used {
    /// # Safety
    /// A used block of `size` bytes starts at `start`.
    #[inline]
    pub(crate) unsafe fn at(start: usize, size: usize) -> Self {
        Used(Span { start, size })
    }

    #[inline]
    pub(crate) fn start(self) -> usize {
        self.0.start
    }

    #[inline]
    pub(crate) fn size(self) -> usize {
        self.0.size
    }

    #[inline]
    pub(crate) fn range(self) -> Range<usize> {
        self.start()..self.start() + self.size()
    }

    /// Bytes after the header.
    #[inline]
    pub(crate) fn capacity(self) -> usize {
        self.size() - HEADER
    }

    #[inline]
    pub(crate) fn payload(self) -> NonNull<u8> {
        // SAFETY: a region neither starts at null nor wraps.
        unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(self.start() + HEADER)) }
    }

    /// Copies the first `len` bytes of the payload to `to`.
    ///
    /// # Safety
    /// `to` is a payload with room for them, which lies below this one or apart from it.
    #[cfg_attr(target_os = "none", inline(never))]
    #[cfg_attr(not(target_os = "none"), inline(always))]
    pub(crate) unsafe fn copy_to(self, to: usize, len: usize) {
        let (from, to) = (self.payload().as_ptr(), ptr::with_exposed_provenance_mut::<u8>(to));
        // SAFETY: the caller's promise. Payloads are whole words, and the copy goes upwards.
        unsafe {
            if HAS_CANARIES || !cfg!(target_os = "none") {
                return ptr::copy(from, to, len);
            }
            // Volatile, or it would become a call to `memmove`, which is a quarter of the heap's size.
            let (from, to) = (from.cast::<MaybeUninit<u32>>(), to.cast::<MaybeUninit<u32>>());
            (0..(len + HEADER - 1) >> 2).for_each(|word| to.add(word).write_volatile(from.add(word).read()));
        }
    }

    #[inline]
    pub(crate) fn previous_is_free(self) -> bool {
        Header(Field(self.start()).get()).previous_is_free()
    }

    #[inline]
    pub(crate) fn free_before(self) -> Option<Free> {
        Free::ending_at(Field(self.start()))
    }

    #[inline]
    pub(crate) fn free_after(self) -> Option<Free> {
        let start = self.range().end;
        let header = Header(Field(start).get());
        header.is_free().then_some(Free(Span { start, size: header.size() }))
    }

    /// The address of the next used block's payload, or zero if the segment has no more.
    #[inline]
    pub(crate) fn next_used_payload(self) -> usize {
        let start = self.free_after().map_or(self.range().end, Free::end);
        if Header(Field(start).get()).size() == 0 { 0 } else { start + HEADER }
    }

    /// Gives the block up. The mark outlives a merge, so a second free is seen.
    #[inline]
    pub(crate) fn mark_free(self) -> Span {
        Field(self.start()).set(self.size() as u32 | FREE);
        self.0
    }
}

/// A free block.
#[derive(Clone, Copy)]
pub(crate) struct Free(Span);

impl Free {
    /// Stands for no block: it is too small for any request and starts nowhere.
    pub(crate) const NONE: Free = Free(Span { start: 0, size: 0 });

    /// # Safety
    /// A free block of `size` bytes starts at `start`.
    #[inline]
    pub(crate) unsafe fn at(start: usize, size: usize) -> Self {
        Free(Span { start, size })
    }

    /// The block that has these links.
    #[inline]
    pub(crate) fn with_links(links: Links) -> Self {
        Free(Span { start: links.start(), size: links.header().size() })
    }

    /// The block, unless it is [`NONE`](Self::NONE).
    #[inline(always)]
    pub(crate) fn some(self) -> Option<Free> {
        (self.size() != 0).then_some(self)
    }

    /// The block before `next`, the header of a used block or the sentinel, if it is free.
    #[inline]
    pub(crate) fn ending_at(next: Field) -> Option<Free> {
        Header(next.get()).previous_is_free().then(|| {
            let size = Field(next.0 - HEADER).get() as usize;
            Free(Span { start: next.0.wrapping_sub(size), size })
        })
    }

    #[inline]
    pub(crate) fn start(self) -> usize {
        self.0.start
    }

    #[inline]
    pub(crate) fn size(self) -> usize {
        self.0.size
    }

    #[inline]
    pub(crate) fn end(self) -> usize {
        self.start() + self.size()
    }

    #[inline]
    pub(crate) fn is_indexed(self) -> bool {
        self.size() >= MIN_INDEXED
    }

    /// Whether a search for an aligned place has tried this block in vain.
    #[inline]
    pub(crate) fn is_passed(self) -> bool {
        Field(self.start()).get() & PASSED != 0
    }

    /// The block must be in no index.
    #[inline]
    pub(crate) fn set_passed(self, passed: bool) {
        Field(self.start()).set(self.size() as u32 | FREE | if passed { PASSED } else { 0 });
    }

    /// The bytes to skip for a payload aligned to `align`, a power of two.
    #[inline]
    pub(crate) fn padding(self, align: usize) -> usize {
        (self.start() + HEADER).wrapping_neg() & (align - 1)
    }

    /// Whether a block of `size` bytes, aligned to `align`, fits.
    #[inline]
    pub(crate) fn holds(self, size: usize, align: usize) -> bool {
        size <= self.size() && self.can_pad(size, align)
    }

    /// As [`holds`](Self::holds), of a block that has at least `size` bytes.
    #[inline]
    pub(crate) fn can_pad(self, size: usize, align: usize) -> bool {
        self.padding(align) <= self.size() - size
    }

    /// The links of a block that [`is_indexed`](Self::is_indexed).
    #[inline]
    pub(crate) fn links(self) -> Links {
        debug_assert!(self.is_indexed());
        Links(self.start())
    }

    #[inline]
    fn footer(self) -> Field {
        Field(self.end() - HEADER)
    }

    /// Whether header and footer both say what the handle says.
    pub(crate) fn ends_agree(self) -> bool {
        (Field(self.start()).get() & !(RED | PASSED)) as usize == self.size() | FREE as usize
            && self.footer().get() as usize == self.size()
    }

    /// The bytes that hold no metadata.
    pub(crate) fn interior(self) -> Range<usize> {
        self.start() + if self.is_indexed() { FRONT } else { HEADER }..self.end() - HEADER
    }

    /// Gives up a block that is in no index.
    #[inline]
    pub(crate) fn dissolve(self) -> Span {
        self.0.poison(self.start()..self.interior().start);
        self.0.poison(self.interior().end..self.end());
        self.0
    }
}
