//! Chunks: aligned mappings that are cut into pages, and say what each page is.
//!
//! ```text
//! [ state | tags | cells | long bitmaps | page | page | ... ]
//!  4 bytes a page ^       ^ 256 bytes a page, touched only for blocks of under 64 bytes
//!                 64 bytes a page: the core's heap, whose blocks are the descriptors
//! ```
//!
//! No metadata lies in the pages, so they are never touched on the allocator's account.

use super::placer::{LEAD, MAX_CELLS};
use crate::hosted::common::hardened::CELL;
use crate::hosted::common::size_class::{Class, MIN_SMALL, PAGE};
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The alignment of every chunk, and the size of one when address space is not short.
pub(crate) const CHUNK: usize = MAX_CELLS * PAGE;
pub(super) const MIN_CHUNK: usize = 2 << 20;
/// The room for the chunk's state.
pub(crate) const STATE: usize = 1344;
const CELLS: usize = 16 << 10;
const LONG_BITMAP: usize = PAGE / MIN_SMALL / 8;
/// The greatest alignment that a chunk serves.
pub(crate) const MAX_ALIGN: usize = 2 << 20;
const _: () = assert!(STATE + MAX_CELLS * size_of::<u32>() + LEAD <= CELLS);
const _: () = assert!(CELLS.is_multiple_of(MAX_ALIGN / PAGE * CELL));

/// What a page is, in one word: kind, shard, and a count of pages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tag(u32);

impl Tag {
    /// A free page, or one inside a run.
    pub(crate) const NONE: Tag = Tag(0);
    const RUN: u32 = 1;
    const FIRST_CLASS: u32 = 2;
    const DENSE: u32 = 1 << 15;

    /// The first page of a run that is not cut into blocks.
    pub(crate) fn run(pages: usize) -> Tag {
        Tag(Self::RUN | (pages as u32) << 16)
    }

    /// The page that lies `back` pages into a slab. A dense slab is expected to be written all over.
    pub(crate) fn slab(class: Class, shard: usize, dense: bool, back: usize) -> Tag {
        let flags = (shard as u32) << 8 | if dense { Self::DENSE } else { 0 };
        Tag((class.index() as u32 + Self::FIRST_CLASS) | flags | (back as u32) << 16)
    }

    #[inline(always)]
    pub(crate) fn class(self) -> Option<Class> {
        Class::numbered((self.0 & 0xff).wrapping_sub(Self::FIRST_CLASS) as usize)
    }

    #[inline(always)]
    pub(crate) fn shard(self) -> usize {
        (self.0 >> 8 & 0x7f) as usize
    }

    /// Whether this is a page of a slab of `class` in `shard`.
    #[inline(always)]
    pub(crate) fn is_of(self, class: Class, shard: usize) -> bool {
        self.0 & (Self::DENSE - 1) == Self::slab(class, shard, false, 0).0
    }

    pub(crate) fn is_dense(self) -> bool {
        self.0 & Self::DENSE != 0
    }

    /// How many pages of its slab come before this one.
    #[inline(always)]
    pub(crate) fn back(self) -> usize {
        (self.0 >> 16) as usize
    }

    pub(crate) fn run_pages(self) -> Option<usize> {
        (self.0 & 0xffff == Self::RUN).then_some(self.back())
    }
}

/// A chunk that stays mapped while the handle is used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Chunk(usize);

impl Chunk {
    /// # Safety
    /// `address` is in a chunk that stays mapped: a live block's is, or any under the page heap's lock.
    #[inline(always)]
    pub(crate) unsafe fn around(address: usize) -> Chunk {
        Chunk(address & !(CHUNK - 1))
    }

    /// The bytes of metadata at the front of a chunk of `pages`.
    pub(crate) const fn front(pages: usize) -> usize {
        CELLS + pages * (CELL + LONG_BITMAP)
    }

    /// The metadata that comes after the tags, in a chunk of `pages`.
    pub(super) fn descriptors(self, pages: usize) -> Range<usize> {
        self.0 + CELLS..self.0 + Self::front(pages)
    }

    #[inline(always)]
    pub(crate) fn start(self) -> usize {
        self.0
    }

    /// The page of `address`, in whichever chunk.
    #[inline(always)]
    pub(crate) fn page_of(address: usize) -> usize {
        address % CHUNK / PAGE
    }

    #[inline]
    pub(crate) fn bytes(self, pages: Range<usize>) -> Range<usize> {
        self.0 + pages.start * PAGE..self.0 + pages.end * PAGE
    }

    /// Where the page heap keeps the chunk's state.
    pub(crate) fn state_node<T>(self) -> NonNull<T> {
        const { assert!(size_of::<T>() <= STATE) };
        // SAFETY: nothing is mapped at null.
        unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(self.0)) }
    }

    #[inline(always)]
    fn tag_word(&self, page: usize) -> &AtomicU32 {
        // SAFETY: every chunk has room for all the tags, which are only ever used as atomics.
        unsafe { &*ptr::with_exposed_provenance::<AtomicU32>(self.0 + STATE).add(page % MAX_CELLS) }
    }

    /// Relaxed: a tag is set before its blocks are given out and stays while any is live, so whatever
    /// brought the reader a block brought it the tag too.
    #[inline(always)]
    pub(crate) fn tag(self, page: usize) -> Tag {
        Tag(self.tag_word(page).load(Relaxed))
    }

    #[inline]
    pub(crate) fn set_tag(self, page: usize, tag: Tag) {
        self.tag_word(page).store(tag.0, Relaxed);
    }

    /// The address of a page's cell.
    #[inline(always)]
    pub(crate) fn cell(self, page: usize) -> usize {
        self.0 + CELLS + page * CELL
    }

    /// The page whose cell is at `address`.
    #[inline(always)]
    pub(crate) fn page_of_cell(address: usize) -> usize {
        (address % CHUNK).wrapping_sub(CELLS) / CELL
    }

    /// The address of a page's long bitmap, in a chunk of `pages`.
    pub(crate) fn long_bitmap(self, page: usize, pages: usize) -> usize {
        self.cell(pages) + page * LONG_BITMAP
    }
}
