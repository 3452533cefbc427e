//! A chunk's layout, and the tags that say where its slabs are.
//!
//! ```text
//! [ head | state | tags | page table | side headers | slabs' records | block | block | ... | never used ] not mapped yet
//! ```
//!
//! The metadata is laid out for the length that the chunk may come to have, and is touched only as far as it is used.

use crate::hosted::common::size_class::{Class, Label};
use crate::os::memory;
use crate::support::sync::AtomicU32;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;

/// The alignment of every chunk, and the length of the longest. Even the shortest takes a whole aligned range, and a
/// 32-bit address space must have enough of those.
pub(crate) const CHUNK: usize = if usize::BITS > 32 { 32 << 20 } else { 8 << 20 };
/// The length and the alignment of a slab. It holds 16 of the largest small blocks, and one survivor pins little.
pub(crate) const SLAB: usize = 16 << 10;
/// No system has a smaller page, so every mapping starts at a multiple of this.
pub(crate) const MIN_PAGE: usize = 4096;
/// A line of the processor's cache.
pub(crate) const LINE: usize = 64;
/// A block that starts at a multiple of this has a *side header*, in the chunk's metadata. The block before it can then
/// end right there, so aligned blocks need no gaps. The table takes a 512th of the chunk. Smaller alignments need none,
/// because slabs pack such blocks without headers.
pub(crate) const SIDE_HEADER: usize = 2048;
/// Where the tags start.
pub(crate) const TAGS: usize = 4 * LINE;
/// The bytes of the page table for 64 pages.
pub(super) const PAGE_WORD: usize = 40;
/// The length of a slab's record in cache lines, for each kind of record.
pub(super) const RECORD_LINES: [usize; 4] = [1, 2, 3, 5];

/// The system's page size. The processor does not determine it: Android's emulator has 16 KiB on x86-64.
#[inline(always)]
pub(crate) fn page() -> usize {
    memory::known_page_size()
}

/// Describes one slab-sized range of a chunk, in one word. From its high bits down: a label, the slab's shard (or its
/// class, once it is split), and the offset of its record in cache lines.
///
/// Invariants: a place's tag goes from none to whole, and then to none, directly or by way of split. It changes under
/// the arena's lock, and while it is or becomes whole, under its bin's too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tag(u32);

impl Tag {
    /// There is no slab.
    pub(crate) const NONE: Tag = Tag(0);
    /// For the pool of guarded blocks, which is no chunk: it names no class, and keeps a free from reading a header.
    #[cfg(has_guard)]
    pub(crate) const GUARDED: Tag = Tag(1);

    fn new(label: Label, second: usize, record: usize) -> Tag {
        Tag(label.word() | (second << 16 | (record % CHUNK / LINE)) as u32)
    }

    pub(crate) fn whole(class: Class, shard: usize, record: usize) -> Tag {
        Self::new(Label::of(Some(class)), shard, record)
    }

    pub(crate) fn split(class: Class, record: usize) -> Tag {
        Self::new(Label::SPLIT, class.index(), record)
    }

    #[inline(always)]
    pub(crate) fn label(self) -> Label {
        Label::in_word(self.0)
    }

    /// The shard of a whole slab's bin.
    #[inline(always)]
    pub(crate) fn shard(self) -> usize {
        (self.0 >> 16 & 0xff) as usize
    }

    /// Whether this is a whole slab of the same bin as `other`'s.
    #[inline(always)]
    pub(crate) fn shares_bin_with(self, other: Tag) -> bool {
        self.0 >> 16 == other.0 >> 16
    }

    /// The class of a slab that has been split.
    #[inline]
    pub(crate) fn split_class(self) -> Option<Class> {
        Label::in_word(self.0 >> 16 << (u32::BITS - Label::BITS))
            .class()
            .filter(|_| self.label() == Label::SPLIT)
    }

    fn may_follow(self, old: Tag) -> bool {
        match self.label() {
            Label::NONE => (self == Tag::NONE) != (old == Tag::NONE),
            Label::SPLIT => old.label().class() == self.split_class() && old.0 as u16 == self.0 as u16,
            _ => old == Tag::NONE,
        }
    }

    /// The address of the slab's record.
    #[inline(always)]
    pub(crate) fn record(self, chunk: Chunk) -> usize {
        chunk.0 + usize::from(self.0 as u16) * LINE
    }
}

/// Where the parts of a chunk lie, from its start.
pub(super) struct Offsets {
    pub(super) page_table: Range<usize>,
    pub(super) side_headers: usize,
    pub(super) records: Range<usize>,
}

impl Offsets {
    /// There is room for a record of every kind for every slab, because a record keeps its kind.
    pub(super) const fn of(len: usize) -> Self {
        let [one, two, three, four] = RECORD_LINES;
        let page_table = (TAGS + len / SLAB * size_of::<Tag>()).next_multiple_of(LINE);
        let side_headers = page_table + len.div_ceil(64 * MIN_PAGE) * PAGE_WORD;
        let records = (side_headers + len / SIDE_HEADER * size_of::<u32>()).next_multiple_of(LINE);
        let end = records + len / SLAB * (one + two + three + four) * LINE;
        Offsets { page_table: page_table..side_headers, side_headers, records: records..end }
    }
}
const _: () = assert!(Offsets::of(CHUNK).records.end / LINE <= u16::MAX as usize);

/// The first bytes of a chunk, which never change, so that any thread may read them.
#[derive(Clone, Copy, PartialEq)]
#[repr(C)]
pub(super) struct Head {
    pub(super) shard: usize,
    /// Where the side headers start, from the chunk's start.
    pub(super) side_headers: usize,
}

/// A chunk that stays mapped while the handle is used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Chunk(usize);

impl Chunk {
    /// # Safety
    /// `address` is in a chunk that stays mapped: a live block's is, or any under its arena's lock.
    #[inline(always)]
    pub(crate) unsafe fn around(address: usize) -> Chunk {
        Chunk(address & !(CHUNK - 1))
    }

    #[inline(always)]
    pub(crate) fn start(self) -> usize {
        self.0
    }

    #[inline(always)]
    fn head(self) -> Head {
        // SAFETY: the head is written once, before the chunk has a block.
        unsafe { *ptr::with_exposed_provenance(self.0) }
    }

    /// # Safety
    /// Nobody else knows of the chunk yet.
    pub(super) unsafe fn set_head(self, head: Head) {
        // SAFETY: the caller guarantees that nobody reads the head meanwhile.
        unsafe { *ptr::with_exposed_provenance_mut(self.0) = head };
    }

    pub(super) fn has_head(self, head: Head) -> bool {
        self.head() == head
    }

    /// The shard of the chunk's arena.
    #[inline(always)]
    pub(crate) fn shard(self) -> usize {
        self.head().shard
    }

    /// The address of the side header that stands in for the four bytes at `place`, which is in the chunk.
    #[inline(always)]
    pub(crate) fn side_header(self, place: usize) -> usize {
        self.0 + self.head().side_headers + place % CHUNK / SIDE_HEADER * size_of::<u32>()
    }

    /// Where the chunk's state is kept. It changes often, so it shares no line with what any thread reads.
    #[inline(always)]
    pub(super) fn state_place<T>(self) -> NonNull<T> {
        const { assert!(LINE + size_of::<T>() <= TAGS) };
        // SAFETY: nothing is mapped at null.
        unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(self.0 + LINE)) }
    }

    /// The address of the tag for `address`, which is in the chunk.
    #[inline(always)]
    pub(crate) fn tag_place(self, address: usize) -> usize {
        self.0 + TAGS + address % CHUNK / SLAB * size_of::<Tag>()
    }

    #[inline(always)]
    fn tag_word(&self, address: usize) -> &AtomicU32 {
        // SAFETY: the callers give an address in the chunk, each of which has a tag. Tags are only used as atomics.
        unsafe { &*ptr::with_exposed_provenance(self.tag_place(address)) }
    }

    /// The tag for `address`, which is in the chunk.
    ///
    /// Relaxed: whatever brought the reader a live block there brought it the tag of that moment. From then on the tag
    /// can only go from whole to split, and from split to none, and each tells the truth about that block.
    #[inline(always)]
    pub(crate) fn tag(self, address: usize) -> Tag {
        Tag(self.tag_word(address).load(Relaxed))
    }

    #[inline]
    pub(crate) fn set_tag(self, address: usize, tag: Tag) {
        debug_assert!(tag.may_follow(self.tag(address)));
        self.tag_word(address).store(tag.0, Relaxed);
    }
}
