//! The format of an arena's blocks.
//!
//! ```text
//! used:   [ header, 4 | payload ...                                 ]
//! free:   [ header, 4 | next | previous | seal | ...    | footer, 4 ]
//! ```
//!
//! A block is known by the address of its payload, a multiple of 16. Its *span* reaches from there to the next block's
//! payload. A free block of 16 bytes, a *sliver*, has no links.
//!
//! A block at a multiple of 2 KiB has its header in a table of the chunk instead. The block before it may then be
//! *exact*: its payload is all of its span.

use crate::hosted::chunks::chunk::{CHUNK, Chunk, SIDE_HEADER, Tag, page};
use crate::hosted::common::size_class::Label;
use crate::support::sync::AtomicU32;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

pub(crate) const HEADER: usize = 4;
/// Every span's length and start are multiples of this.
pub(crate) const GRAIN: usize = 16;
/// The bytes of a free block's links and their seal.
pub(crate) const LINKS: usize = 24;
/// From a footer to the next payload.
pub(super) const TAIL: usize = 2 * HEADER;

/// The length of the shortest span that holds `size` bytes.
#[inline(always)]
pub(crate) fn span_for(size: usize) -> usize {
    (size + HEADER).next_multiple_of(GRAIN)
}

/// The bytes of header that lie before a block at `address`.
#[inline(always)]
pub(crate) fn header_before(address: usize) -> usize {
    if address.is_multiple_of(SIDE_HEADER) { 0 } else { HEADER }
}

/// The pages that have none of the fields of a free block with this `span`.
#[inline(always)]
pub(crate) fn inner_pages(span: Range<usize>) -> Range<usize> {
    let offsets = page() - 1;
    (span.start + LINKS + offsets) & !offsets..(span.end - TAIL) & !offsets
}

/// The pages that `span` has a byte in, or a field of a free block beside it.
#[inline(always)]
pub(super) fn pages_around(span: &Range<usize>) -> Range<usize> {
    let offsets = page() - 1;
    (span.start - TAIL) & !offsets..(span.end + LINKS + offsets) & !offsets
}

/// The inner pages of the free block `hole` that are among the [`pages_around`] `span`.
#[inline(always)]
pub(super) fn pages_at_stake(hole: &Range<usize>, span: &Range<usize>) -> Range<usize> {
    let offsets = page() - 1;
    let start = (hole.start + LINKS + offsets).max(span.start - TAIL);
    start & !offsets..(hole.end - TAIL).min(span.end + LINKS + offsets) & !offsets
}

#[inline(always)]
pub(crate) fn overlap(one: Range<usize>, other: Range<usize>) -> Range<usize> {
    one.start.max(other.start)..one.end.min(other.end)
}

/// Three flags, the span's length and a label.
///
/// Invariants: the length is a multiple of [`GRAIN`] below [`CHUNK`], so it shares no bit with the rest. A free block
/// has no label, and a slab no length.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Header(u32);

impl Header {
    const FREE: u32 = 1;
    const AFTER_FREE: u32 = 2;
    const EXACT: u32 = HEADER as u32;
    /// That of a slab, or of a piece of one that has been split.
    pub(crate) const SLAB: Header = Header(4);
    /// The mark at a chunk's top.
    pub(crate) const END: Header = Header(8);

    #[inline(always)]
    pub(crate) fn used(len: usize, label: Label) -> Header {
        const { assert!(CHUNK.ilog2() + Label::BITS <= u32::BITS) };
        debug_assert!(len.is_multiple_of(GRAIN) && (GRAIN..CHUNK).contains(&len));
        Header(len as u32 | label.word())
    }

    /// That of a used block whose span has `len` bytes, of which it needs `size`.
    #[inline(always)]
    pub(crate) fn holding(size: usize, len: usize, label: Label) -> Header {
        Header(Self::used(len, label).0 | if len < size + HEADER { Self::EXACT } else { 0 })
    }

    #[inline(always)]
    pub(crate) fn free(len: usize) -> Header {
        debug_assert!(len.is_multiple_of(GRAIN) && len < CHUNK);
        Header(len as u32 | Self::FREE)
    }

    #[inline(always)]
    pub(crate) fn after_free(self, is_so: bool) -> Header {
        Header(self.0 & !Self::AFTER_FREE | if is_so { Self::AFTER_FREE } else { 0 })
    }

    #[inline(always)]
    pub(crate) fn is_free(self) -> bool {
        self.0 & Self::FREE != 0
    }

    #[inline(always)]
    pub(crate) fn is_after_free(self) -> bool {
        self.0 & Self::AFTER_FREE != 0
    }

    /// Whether it could be that of a block that a caller has.
    #[inline(always)]
    pub(crate) fn is_used(self) -> bool {
        self.0 & (GRAIN as u32 - 1) & !(Self::AFTER_FREE | Self::EXACT) == 0 && self.len() > 0
    }

    /// Whether it is what a freed block leaves behind, whether or not its page has been purged since.
    pub(crate) fn was_freed(self) -> bool {
        self.is_free() || self.0 == 0
    }

    #[inline(always)]
    pub(crate) fn len(self) -> usize {
        self.0 as usize & (CHUNK - GRAIN)
    }

    /// The bytes that a used block holds.
    #[inline(always)]
    pub(crate) fn capacity(self) -> usize {
        (self.0 as usize & (CHUNK - GRAIN + Self::EXACT as usize)).wrapping_sub(HEADER)
    }

    #[inline(always)]
    pub(crate) fn label(self) -> Label {
        Label::in_word(self.0)
    }
}

/// What the tag at `address` says, or else the block's header. It has no branch, for programs mix both kinds of block.
///
/// # Safety
/// `address` is a live block, and no multiple of [`SIDE_HEADER`]. It is in a chunk, or has the front of one before it.
#[inline(always)]
pub(crate) unsafe fn label_at(address: usize) -> Label {
    // SAFETY: the caller guarantees that the block has a tag. If that is of no slab, the block has a header before it.
    // Both are only used as atomics, and their own accessors say why they can be relaxed.
    unsafe {
        let chunk = Chunk::around(address);
        let has_header = chunk.tag(address) == Tag::NONE;
        let place = core::hint::select_unpredictable(has_header, address - HEADER, chunk.tag_place(address));
        Label::in_word((*ptr::with_exposed_provenance::<AtomicU32>(place)).load(Relaxed))
    }
}

/// A block, used or free. Whoever has a used one may read its header, and the next. All else needs the arena's lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Block(usize);

impl Block {
    /// # Safety
    /// `address` is a multiple of 4, and a block starts or will start there. If it is a multiple of [`SIDE_HEADER`],
    /// the bytes before it are in a chunk. The header stays committed while the handle is used, and so do the fields
    /// that its methods are asked for.
    #[inline(always)]
    pub(crate) unsafe fn at(address: usize) -> Block {
        Block(address)
    }

    #[inline(always)]
    pub(crate) fn address(self) -> usize {
        self.0
    }

    /// The address of the header.
    #[inline(always)]
    pub(crate) fn header_place(self) -> usize {
        let place = self.0 - HEADER;
        if header_before(self.0) > 0 {
            return place;
        }
        core::hint::cold_path();
        // SAFETY: whoever made the handle guarantees that such a place is in a chunk which stays mapped.
        unsafe { Chunk::around(place) }.side_header(place)
    }

    #[inline(always)]
    fn header_word(&self) -> &AtomicU32 {
        // SAFETY: whoever made the handle guarantees that the header is committed. Headers are only used as atomics.
        unsafe { &*ptr::with_exposed_provenance(self.header_place()) }
    }

    /// Relaxed: while a block is used, only its owner's calls change its length and its label. Other threads change
    /// only the `AFTER_FREE` flag, which is written and read under the arena's lock.
    #[inline(always)]
    pub(crate) fn header(self) -> Header {
        Header(self.header_word().load(Relaxed))
    }

    #[inline(always)]
    pub(crate) fn set_header(self, header: Header) {
        self.header_word().store(header.0, Relaxed);
    }

    #[inline(always)]
    pub(super) fn set_after_free(self, is_so: bool) {
        self.set_header(self.header().after_free(is_so));
    }

    #[inline(always)]
    pub(crate) fn span(self) -> Range<usize> {
        self.0..self.0 + self.header().len()
    }

    /// The bytes that a used block holds.
    #[inline(always)]
    pub(crate) fn capacity(self) -> usize {
        self.header().capacity()
    }

    /// Whether the memory after this used block seems to be free, so that it could hold `size` bytes. It needs no lock.
    #[inline(always)]
    pub(crate) fn may_grow_to(self, size: usize) -> bool {
        let (len, after) = (self.header().len(), Block(self.span().end).header());
        after.is_free() && len + after.len() >= size
    }

    /// The length of the block before this one, which is free.
    #[inline(always)]
    pub(crate) fn footer_before(self) -> usize {
        // SAFETY: a free block ends in its footer.
        unsafe { *ptr::with_exposed_provenance::<u32>(self.0 - TAIL) as usize }
    }

    /// Writes the header and the footer of a free block of `len` bytes.
    #[inline(always)]
    pub(super) fn make_free(self, len: usize) {
        self.set_header(Header::free(len));
        // SAFETY: whoever made the handle guarantees that the footer is committed.
        unsafe { *ptr::with_exposed_provenance_mut(self.0 + len - TAIL) = len as u32 };
    }

    /// One of the words of a free block that is no sliver.
    #[inline(always)]
    pub(crate) fn get(self, field: Field) -> usize {
        // SAFETY: whoever made the handle guarantees that the field is committed.
        unsafe { *ptr::with_exposed_provenance::<u64>(self.0 + field as usize) as usize }
    }

    #[inline(always)]
    pub(super) fn set(self, field: Field, value: usize) {
        // SAFETY: whoever made the handle guarantees that the field is committed.
        unsafe { *ptr::with_exposed_provenance_mut(self.0 + field as usize) = value as u64 };
    }
}

/// A link is a free block's address, or zero. A sliver has room for the first word alone.
#[derive(Clone, Copy)]
pub(crate) enum Field {
    Next = 0,
    Previous = 8,
    /// Only a hardened build writes it.
    Seal = 16,
}
