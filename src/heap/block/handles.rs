//! The three states of a block: used, free, and in between, as a span.

use super::hardened;
use super::header::{
    FREE, FRONT, Field, GRANULE, HEADER, Header, MIN_INDEXED, PASSED, PREVIOUS_FREE, RED, field,
};
use super::links::Links;
use crate::support::hardened::HAS_CANARIES;
use core::hint::select_unpredictable;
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
    pub(crate) fn start(self) -> usize {
        self.start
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

    /// The span must not be empty.
    #[inline]
    pub(crate) fn first_granule(self) -> Span {
        Span { start: self.start, size: GRANULE }
    }

    /// The span must not be empty.
    #[inline]
    pub(crate) fn last_granule(self) -> Span {
        Span { start: self.start + self.size - GRANULE, size: GRANULE }
    }

    /// Tells the block after this span whether its neighbour is free.
    #[inline]
    pub(crate) fn tell_next(self, free: bool) {
        field(self.start + self.size).set_flag(PREVIOUS_FREE, free);
    }

    /// # Safety
    /// `header` is that of a used block of the span's size.
    #[inline]
    pub(crate) unsafe fn into_used(self, header: Header) -> Used {
        field(self.start).set(header.0);
        Used(self)
    }

    /// # Safety
    /// The span is not empty.
    #[inline]
    pub(crate) unsafe fn into_free(self) -> Free {
        let free = Free(self);
        field(self.start).set(self.size as u32 + FREE);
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

    /// Copies the caller's `len` bytes to `to`, and perhaps the rest of the payload.
    ///
    /// # Safety
    /// `len` is the size that the block was made for. `to` is the payload of a block that is no smaller, and lies below
    /// this one or apart from it.
    #[cfg_attr(all(favours_size, target_os = "none"), inline(never))]
    #[cfg_attr(not(all(favours_size, target_os = "none")), inline(always))]
    pub(crate) unsafe fn copy_to(self, to: usize, len: usize) {
        let (from, to) = (self.payload().as_ptr(), ptr::with_exposed_provenance_mut::<u8>(to));
        let by_hand = cfg!(target_os = "none") && !HAS_CANARIES;
        // SAFETY: the caller guarantees that this block holds `len` bytes, and that the one at `to` is no smaller and
        // lies below it or apart. A payload is whole granules and half of one, and the copy goes upwards.
        unsafe {
            if !by_hand {
                return ptr::copy(from, to, len);
            }
            // Volatile, or it would become a call to `memmove`, which is a quarter of the heap's size.
            let last = from.add(self.size() - GRANULE).cast::<MaybeUninit<u64>>();
            let (mut from, mut to) = (from.cast::<MaybeUninit<u64>>(), to.cast::<MaybeUninit<u64>>());
            while from != last {
                to.write_volatile(from.read());
                (from, to) = (from.add(1), to.add(1));
            }
            to.cast::<MaybeUninit<u32>>().write(from.cast::<MaybeUninit<u32>>().read());
        }
    }

    #[inline]
    pub(crate) fn previous_is_free(self) -> bool {
        Header(field(self.start()).get()).previous_is_free()
    }

    #[inline]
    pub(crate) fn next_is_free(self) -> bool {
        Header(field(self.range().end).get()).is_free()
    }

    /// # Safety
    /// The block before is free.
    #[inline]
    pub(crate) unsafe fn before(self) -> Free {
        Free::with_end(self.start())
    }

    /// # Safety
    /// The block after is free.
    #[inline]
    pub(crate) unsafe fn after(self) -> Free {
        let start = self.range().end;
        Free(Span { start, size: Header(field(start).get()).size() })
    }

    #[inline]
    pub(crate) fn free_before(self) -> Option<Free> {
        Free::ending_at(field(self.start()))
    }

    #[inline]
    pub(crate) fn free_after(self) -> Option<Free> {
        // SAFETY: it is free.
        self.next_is_free().then(|| unsafe { self.after() })
    }

    /// The sizes of the free blocks before and after it, or zero for a used one. It takes no branch.
    #[inline(always)]
    pub(crate) fn free_around(self) -> (usize, usize) {
        let (is_free_before, next) = (self.previous_is_free(), Header(field(self.range().end).get()));
        // The field before the header is read only if it is a footer.
        let footer = field(self.start() - usize::from(is_free_before) * HEADER).get() as usize;
        (
            select_unpredictable(is_free_before, footer, 0),
            select_unpredictable(next.is_free(), next.size(), 0),
        )
    }

    /// The address of the next used block's payload, or zero if the segment has no more.
    #[inline]
    pub(crate) fn next_used_payload(self) -> usize {
        let start = self.free_after().map_or(self.range().end, Free::end);
        if Header(field(start).get()).size() == 0 { 0 } else { start + HEADER }
    }

    #[inline]
    pub(crate) fn span(self) -> Span {
        self.0
    }

    /// Marks a header that a merge is about to leave behind, so that a second free is seen.
    #[inline]
    pub(crate) fn mark_free(self) {
        field(self.start()).set(self.size() as u32 + FREE);
    }
}

/// A free block.
#[derive(Clone, Copy)]
pub(crate) struct Free(Span);

impl Free {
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

    /// The block before `next`, the header of a used block or the sentinel, if it is free.
    #[inline]
    pub(crate) fn ending_at(next: Field) -> Option<Free> {
        Header(next.get()).previous_is_free().then(|| Free::with_end(next.address()))
    }

    /// The block that the footer before `end` tells of.
    #[inline]
    fn with_end(end: usize) -> Self {
        let size = field(end - HEADER).get() as usize;
        Free(Span { start: end.wrapping_sub(size), size })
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
        // SAFETY: the handle is a free block's.
        unsafe { Links::at(self.start()) }
    }

    #[inline]
    fn footer(self) -> Field {
        field(self.end() - HEADER)
    }

    /// Whether header and footer both say what the handle says.
    pub(crate) fn ends_agree(self) -> bool {
        (field(self.start()).get() & !(RED | PASSED)) as usize == self.size() | FREE as usize
            && self.footer().get() as usize == self.size()
    }

    /// The bytes that hold no metadata.
    pub(crate) fn interior(self) -> Range<usize> {
        self.start() + if self.is_indexed() { FRONT } else { HEADER }..self.end() - HEADER
    }

    /// Gives up a block that is in no index.
    #[inline]
    pub(crate) fn dissolve(self) -> Span {
        let span = self.0;
        span.poison(self.start()..self.interior().start);
        span.poison(self.interior().end..self.end());
        span
    }
}
