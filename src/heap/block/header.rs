//! The sizes of a block's parts, and its header with the flags.

use crate::support::hardened::{CANARY_ROOM, HAS_SEALS};
use core::ptr;

/// Bytes in a header, a footer or a link.
pub(crate) const HEADER: usize = 4;
/// Every block size is a multiple of this, and every payload is aligned to it.
pub(crate) const GRANULE: usize = 8;
/// The least free block with room for its links, and for their seal if they have one. A smaller one, a sliver, merges
/// but is in no index.
pub(crate) const MIN_INDEXED: usize = if HAS_SEALS { 24 } else { 16 };
/// What a used block holds beside the caller's bytes.
pub(crate) const OVERHEAD: usize = HEADER + CANARY_ROOM;
/// The most links of a free block.
pub(super) const LINKS: usize = 3;
/// The most that a free block writes at its front: the header, three links and their seal.
pub(crate) const FRONT: usize = 20;

pub(super) const FREE: u32 = 1;
pub(super) const PREVIOUS_FREE: u32 = 2;
/// A free block has no free one before it, so there the bit says that an aligned request passed it over.
pub(super) const PASSED: u32 = PREVIOUS_FREE;
pub(super) const RED: u32 = 4;
const FLAGS: u32 = 7;

/// The block size for a request of at most `isize::MAX` bytes.
#[inline]
pub(crate) const fn size_for(request: usize) -> usize {
    (request + OVERHEAD + GRANULE - 1) & !(GRANULE - 1)
}

#[cfg(test)]
std::thread_local! {
    /// The fields that this thread has read, by which tests measure a call's cost.
    pub(crate) static READS: core::cell::Cell<usize> = const { core::cell::Cell::new(0) };
}

/// An aligned `u32` of the heap's own, inside a region.
#[derive(Clone, Copy)]
pub(crate) struct Field(pub(super) usize);

impl Field {
    /// # Safety
    /// `address` is a multiple of 4 inside a region, and nobody else uses the field while the handle lives.
    #[inline]
    pub(crate) unsafe fn at(address: usize) -> Self {
        Field(address)
    }

    /// Link number `slot` of the block at `start`. A hardened build's seal comes after the last.
    #[inline]
    pub(super) fn link(start: usize, slot: usize) -> Self {
        Field(start + HEADER * (1 + slot))
    }

    #[inline]
    pub(crate) fn get(self) -> u32 {
        #[cfg(test)]
        READS.set(READS.get() + 1);
        // SAFETY: the field is ours and aligned, and its region's provenance is exposed.
        unsafe { ptr::with_exposed_provenance::<u32>(self.0).read() }
    }

    #[inline]
    pub(crate) fn set(self, value: u32) {
        // SAFETY: as in `get`.
        unsafe { ptr::with_exposed_provenance_mut::<u32>(self.0).write(value) }
    }
}

/// A header's value.
#[derive(Clone, Copy)]
pub(crate) struct Header(pub(super) u32);

impl Header {
    /// # Safety
    /// As for [`Field::at`].
    #[inline]
    pub(crate) unsafe fn read(start: usize) -> Self {
        Header(Field(start).get())
    }

    /// Writes the header that ends a segment: used and of no size, so nothing merges past it.
    ///
    /// # Safety
    /// As for [`Field::at`].
    pub(crate) unsafe fn write_sentinel(start: usize) {
        Field(start).set(0);
    }

    #[inline]
    pub(crate) fn size(self) -> usize {
        (self.0 & !FLAGS) as usize
    }

    /// Also true of a header that a merge left behind: only odd values, or zero, are written over it.
    #[inline]
    pub(crate) fn is_free(self) -> bool {
        self.0 & FREE != 0
    }

    /// Of a used block or the sentinel.
    #[inline]
    pub(crate) fn previous_is_free(self) -> bool {
        self.0 & PREVIOUS_FREE != 0
    }

    /// A free block's place in the index: by size, and those that were passed over last.
    #[inline]
    pub(crate) fn rank(self) -> u32 {
        self.0 & !(FREE | RED)
    }

    pub(crate) fn is_red(self) -> bool {
        self.0 & RED != 0
    }

    /// Whether this is the header of a used block of `size` bytes.
    #[inline]
    pub(crate) fn is_used_with(self, size: usize) -> bool {
        (self.0 & !PREVIOUS_FREE) as usize == size
    }
}
