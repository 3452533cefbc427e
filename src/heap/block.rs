//! The block format, and the handles through which all block memory is reached.
//!
//! ```text
//! used:  [ header | payload ...                            ]
//! free:  [ header | link | link | link | ...      | footer ]
//!        ^ 4 mod 8
//! ```
//!
//! Every field is a `u32` on every processor. A header holds the block's whole size, a multiple of 8,
//! and three flags; a footer repeats the size. Two free blocks are never neighbours.
//!
//! A handle is made by an `unsafe fn` or from another handle, and is good until the block is next split
//! or merged. Its methods rest on that. Memory is reached with the provenance that the region exposed
//! when it was added, because a header lies outside what a caller's pointer may reach.

use super::HARDENED;
use super::canary::{self, POISON};
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::{self, NonNull};

/// Bytes in a header, a footer or a link.
pub(crate) const HEADER: usize = 4;
/// Every block size is a multiple of this, and every payload is aligned to it.
pub(super) const GRANULE: usize = 8;
/// The least free block with room for its links. A smaller one, a sliver, merges but is in no index.
pub(super) const MIN_INDEXED: usize = if HARDENED { 24 } else { 16 };
/// What a used block holds beside the caller's bytes.
pub(crate) const OVERHEAD: usize = HEADER + canary::OVERHEAD;
/// The most links of a free block.
const LINKS: usize = 3;
/// The most that a free block writes at its front: the header, three links and their seal.
pub(super) const FRONT: usize = 20;

const FREE: u32 = 1;
const PREVIOUS_FREE: u32 = 2;
/// A free block has no free one before it, so there the bit says that an aligned request passed it over.
const PASSED: u32 = PREVIOUS_FREE;
const RED: u32 = 4;
const FLAGS: u32 = 7;

/// The block size for a request of at most `isize::MAX` bytes.
#[inline]
pub(super) const fn size_for(request: usize) -> usize {
    (request + OVERHEAD + GRANULE - 1) & !(GRANULE - 1)
}

/// An aligned `u32` of the heap's own, inside a region.
#[derive(Clone, Copy)]
pub(super) struct Word(usize);

impl Word {
    /// # Safety
    /// `address` is a multiple of 4 inside a region, and nobody else uses the word while the handle lives.
    #[inline]
    pub(super) unsafe fn at(address: usize) -> Self {
        Word(address)
    }

    #[inline]
    pub(super) fn get(self) -> u32 {
        #[cfg(test)]
        super::cost_tests::count_read();
        // SAFETY: the word is ours and aligned, and its region's provenance is exposed.
        unsafe { ptr::with_exposed_provenance::<u32>(self.0).read() }
    }

    #[inline]
    pub(super) fn set(self, value: u32) {
        // SAFETY: as in `get`.
        unsafe { ptr::with_exposed_provenance_mut::<u32>(self.0).write(value) }
    }
}

/// A header's value.
#[derive(Clone, Copy)]
pub(super) struct Header(u32);

impl Header {
    /// # Safety
    /// As for [`Word::at`].
    #[inline]
    pub(super) unsafe fn read(start: usize) -> Self {
        Header(Word(start).get())
    }

    /// Writes the header that ends a segment: used and of no size, so nothing merges past it.
    ///
    /// # Safety
    /// As for [`Word::at`].
    pub(super) unsafe fn write_sentinel(start: usize) {
        Word(start).set(0);
    }

    #[inline]
    pub(super) fn size(self) -> usize {
        (self.0 & !FLAGS) as usize
    }

    /// Also true of a header that a merge left behind: only odd words, or zero, are written over it.
    #[inline]
    pub(super) fn is_free(self) -> bool {
        self.0 & FREE != 0
    }

    /// Of a used block or the sentinel.
    #[inline]
    pub(super) fn previous_is_free(self) -> bool {
        self.0 & PREVIOUS_FREE != 0
    }

    /// A free block's place in the index: by size, and those that were passed over last.
    #[inline]
    pub(super) fn rank(self) -> u32 {
        self.0 & !(FREE | RED)
    }

    pub(super) fn is_red(self) -> bool {
        self.0 & RED != 0
    }

    /// Whether this is the header of a used block of `size` bytes.
    #[inline]
    pub(super) fn is_used_with(self, size: usize) -> bool {
        (self.0 & !PREVIOUS_FREE) as usize == size
    }
}

/// Bytes between two block borders that belong to no block for the moment.
#[derive(Clone, Copy)]
pub(super) struct Span {
    start: usize,
    size: usize,
}

impl Span {
    /// # Safety
    /// `range` lies in a segment, in no block, starts at 4 mod 8 and has a header at its end.
    pub(super) unsafe fn over(range: Range<usize>) -> Self {
        Span { start: range.start, size: range.end - range.start }
    }

    #[inline]
    pub(super) fn size(self) -> usize {
        self.size
    }

    #[inline]
    pub(super) fn join(self, next: Span) -> Span {
        debug_assert!(self.start + self.size == next.start);
        Span { start: self.start, size: self.size + next.size }
    }

    /// # Safety
    /// `front` is a multiple of [`GRANULE`] and at most the span's size.
    #[inline]
    pub(super) unsafe fn split(self, front: usize) -> (Span, Span) {
        debug_assert!(front <= self.size && front.is_multiple_of(GRANULE));
        (Span { start: self.start, size: front }, Span { start: self.start + front, size: self.size - front })
    }

    /// Tells the block after this span whether its neighbour is free.
    #[inline]
    pub(super) fn tell_next(self, free: bool) {
        let next = Word(self.start + self.size);
        next.set(if free { next.get() | PREVIOUS_FREE } else { next.get() & !PREVIOUS_FREE });
    }

    /// # Safety
    /// The span is not empty.
    #[inline]
    pub(super) unsafe fn into_used(self, previous_free: bool) -> Used {
        Word(self.start).set(self.size as u32 | if previous_free { PREVIOUS_FREE } else { 0 });
        Used(self)
    }

    /// # Safety
    /// The span is not empty.
    #[inline]
    pub(super) unsafe fn into_free(self) -> Free {
        let free = Free(self);
        Word(self.start).set(self.size as u32 | FREE);
        free.footer().set(self.size as u32);
        if HARDENED && free.is_indexed() {
            (0..LINKS).for_each(|slot| free.links().set_unsealed(slot, 0));
            free.links().reseal();
        }
        free
    }

    /// Poisons the part of `range` that is in the span, in a hardened build.
    #[inline]
    pub(super) fn poison(self, range: Range<usize>) {
        let (start, end) = (range.start.max(self.start), range.end.min(self.start + self.size));
        if HARDENED && start < end {
            // SAFETY: these bytes are in the span, so nobody uses them.
            unsafe { ptr::with_exposed_provenance_mut::<u8>(start).write_bytes(POISON, end - start) };
        }
    }
}

/// A block that a caller holds.
#[derive(Clone, Copy)]
pub(super) struct Used(Span);

impl Used {
    /// # Safety
    /// A used block of `size` bytes starts at `start`.
    #[inline]
    pub(super) unsafe fn at(start: usize, size: usize) -> Self {
        Used(Span { start, size })
    }

    #[inline]
    pub(super) fn start(self) -> usize {
        self.0.start
    }

    #[inline]
    pub(super) fn size(self) -> usize {
        self.0.size
    }

    #[inline]
    pub(super) fn range(self) -> Range<usize> {
        self.start()..self.start() + self.size()
    }

    /// Bytes after the header.
    #[inline]
    pub(super) fn capacity(self) -> usize {
        self.size() - HEADER
    }

    #[inline]
    pub(super) fn payload(self) -> NonNull<u8> {
        // SAFETY: a region neither starts at null nor wraps.
        unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(self.start() + HEADER)) }
    }

    /// Copies the first `len` bytes of the payload to `to`.
    ///
    /// # Safety
    /// `to` is a payload with room for them, which lies below this one or apart from it.
    #[cfg_attr(target_os = "none", inline(never))]
    #[cfg_attr(not(target_os = "none"), inline(always))]
    pub(super) unsafe fn copy_to(self, to: usize, len: usize) {
        let (from, to) = (self.payload().as_ptr(), ptr::with_exposed_provenance_mut::<u8>(to));
        // SAFETY: the caller's promise. Payloads are whole words, and the copy goes upwards.
        unsafe {
            if HARDENED || !cfg!(target_os = "none") {
                return ptr::copy(from, to, len);
            }
            // Volatile, or it would become a call to `memmove`, which is a quarter of the heap's size.
            let (from, to) = (from.cast::<MaybeUninit<u32>>(), to.cast::<MaybeUninit<u32>>());
            (0..(len + HEADER - 1) >> 2).for_each(|word| to.add(word).write_volatile(from.add(word).read()));
        }
    }

    #[inline]
    pub(super) fn previous_is_free(self) -> bool {
        Header(Word(self.start()).get()).previous_is_free()
    }

    #[inline]
    pub(super) fn free_before(self) -> Option<Free> {
        Free::ending_at(Word(self.start()))
    }

    #[inline]
    pub(super) fn free_after(self) -> Option<Free> {
        let start = self.range().end;
        let header = Header(Word(start).get());
        header.is_free().then_some(Free(Span { start, size: header.size() }))
    }

    /// The address of the next used block's payload, or zero if the segment has no more.
    #[inline]
    pub(super) fn next_used_payload(self) -> usize {
        let start = self.free_after().map_or(self.range().end, Free::end);
        if Header(Word(start).get()).size() == 0 { 0 } else { start + HEADER }
    }

    /// Gives the block up. The mark outlives a merge, so a second free is seen.
    #[inline]
    pub(super) fn mark_free(self) -> Span {
        Word(self.start()).set(self.size() as u32 | FREE);
        self.0
    }
}

/// A free block.
#[derive(Clone, Copy)]
pub(super) struct Free(Span);

impl Free {
    /// Stands for no block: it is too small for any request and starts nowhere.
    pub(super) const NONE: Free = Free(Span { start: 0, size: 0 });

    /// # Safety
    /// A free block of `size` bytes starts at `start`.
    #[inline]
    pub(super) unsafe fn at(start: usize, size: usize) -> Self {
        Free(Span { start, size })
    }

    /// The block, unless it is [`NONE`](Self::NONE).
    #[inline(always)]
    pub(super) fn some(self) -> Option<Free> {
        (self.size() != 0).then_some(self)
    }

    /// Runs `search`. In a build for size it is a function of its own, whose result comes in two registers.
    #[inline(always)]
    pub(super) fn sought(search: impl FnOnce() -> Option<Free>) -> Option<Free> {
        #[inline(never)]
        fn apart(search: impl FnOnce() -> Option<Free>) -> Free {
            search().unwrap_or(Free::NONE)
        }
        if cfg!(favours_size) { apart(search).some() } else { search() }
    }

    /// The block before `next`, the header of a used block or the sentinel, if it is free.
    #[inline]
    pub(super) fn ending_at(next: Word) -> Option<Free> {
        Header(next.get()).previous_is_free().then(|| {
            let size = Word(next.0 - HEADER).get() as usize;
            Free(Span { start: next.0.wrapping_sub(size), size })
        })
    }

    #[inline]
    pub(super) fn start(self) -> usize {
        self.0.start
    }

    #[inline]
    pub(super) fn size(self) -> usize {
        self.0.size
    }

    #[inline]
    pub(super) fn end(self) -> usize {
        self.start() + self.size()
    }

    #[inline]
    pub(super) fn is_indexed(self) -> bool {
        self.size() >= MIN_INDEXED
    }

    /// Whether a search for an aligned place has tried this block in vain.
    #[inline]
    pub(super) fn is_passed(self) -> bool {
        Word(self.start()).get() & PASSED != 0
    }

    /// The block must be in no index.
    #[inline]
    pub(super) fn set_passed(self, passed: bool) {
        Word(self.start()).set(self.size() as u32 | FREE | if passed { PASSED } else { 0 });
    }

    /// The bytes to skip for a payload aligned to `align`, a power of two.
    #[inline]
    pub(super) fn padding(self, align: usize) -> usize {
        (self.start() + HEADER).wrapping_neg() & (align - 1)
    }

    /// Whether a block of `size` bytes, aligned to `align`, fits.
    #[inline]
    pub(super) fn holds(self, size: usize, align: usize) -> bool {
        size <= self.size() && self.can_pad(size, align)
    }

    /// As [`holds`](Self::holds), of a block that has at least `size` bytes.
    #[inline]
    pub(super) fn can_pad(self, size: usize, align: usize) -> bool {
        self.padding(align) <= self.size() - size
    }

    /// The links of a block that [`is_indexed`](Self::is_indexed).
    #[inline]
    pub(super) fn links(self) -> Links {
        debug_assert!(self.is_indexed());
        Links(self.start())
    }

    #[inline]
    fn footer(self) -> Word {
        Word(self.end() - HEADER)
    }

    /// Whether header and footer both say what the handle says.
    pub(super) fn ends_agree(self) -> bool {
        (Word(self.start()).get() & !(RED | PASSED)) as usize == self.size() | FREE as usize
            && self.footer().get() as usize == self.size()
    }

    /// The bytes that hold no metadata.
    pub(super) fn interior(self) -> Range<usize> {
        self.start() + if self.is_indexed() { FRONT } else { HEADER }..self.end() - HEADER
    }

    /// Gives up a block that is in no index.
    #[inline]
    pub(super) fn dissolve(self) -> Span {
        self.0.poison(self.start()..self.interior().start);
        self.0.poison(self.interior().end..self.end());
        self.0
    }
}

/// The front of an indexed free block. A block in a list has two links; one in the tree has three.
#[derive(Clone, Copy)]
pub(super) struct Links(usize);

impl Links {
    /// # Safety
    /// An indexed free block starts at `start`.
    #[inline]
    pub(super) unsafe fn at(start: usize) -> Self {
        Links(start)
    }

    #[inline]
    pub(super) fn start(self) -> usize {
        self.0
    }

    #[inline]
    pub(super) fn header(self) -> Header {
        Header(Word(self.0).get())
    }

    #[inline]
    pub(super) fn block(self) -> Free {
        Free(Span { start: self.0, size: self.header().size() })
    }

    #[inline]
    pub(super) fn set_red(self, red: bool) {
        Word(self.0).set(Word(self.0).get() & !RED | if red { RED } else { 0 });
    }

    #[inline]
    fn slot(self, slot: usize) -> Word {
        Word(self.0 + HEADER * (1 + slot))
    }

    #[inline]
    pub(super) fn get(self, slot: usize) -> u32 {
        self.slot(slot).get()
    }

    #[inline]
    pub(super) fn set(self, slot: usize, link: u32) {
        self.set_unsealed(slot, link);
        if HARDENED {
            self.reseal();
        }
    }

    #[inline]
    pub(super) fn set_unsealed(self, slot: usize, link: u32) {
        self.slot(slot).set(link);
    }

    /// A checksum of the size and the links, which a hardened build keeps after them. It is odd.
    fn seal(self) -> u32 {
        let links = (0..LINKS).map(|slot| self.get(slot) as usize);
        canary::digest([self.0, self.header().size()].into_iter().chain(links)) | 1
    }

    fn reseal(self) {
        self.slot(LINKS).set(self.seal());
    }

    /// Whether the links are as the heap left them, as far as this build can tell.
    #[inline]
    pub(super) fn is_sealed(self) -> bool {
        !HARDENED || self.slot(LINKS).get() == self.seal()
    }
}
