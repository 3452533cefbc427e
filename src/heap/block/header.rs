//! The sizes of a block's parts, and its header with the flags.

use crate::support::hardened::{CANARY_ROOM, HAS_SEALS};
use crate::support::opaque::opaque;
use core::ops::Range;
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
/// Where the links of a block in a list lie.
pub(crate) const PREVIOUS: usize = 4;
pub(crate) const NEXT: usize = 8;
/// Where those of a block in a tree lie: the slot that it hangs in, and its children.
pub(crate) const UP: usize = 4;
pub(crate) const LEFT: usize = 8;
pub(crate) const RIGHT: usize = 12;
/// Where a hardened build's seal lies.
pub(super) const SEAL: usize = 16;
/// The most that a free block writes at its front: the header, three links and their seal.
pub(crate) const FRONT: usize = 20;

pub(super) const FREE: u32 = 1;
pub(super) const PREVIOUS_FREE: u32 = 2;
/// The same bit in a free block, which never follows another: `index/passed.rs` says what it means there.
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
pub(crate) struct Field(*mut u32);

/// The field at an address that a handle vouches for.
#[inline(always)]
pub(super) fn field(address: usize) -> Field {
    Field(ptr::with_exposed_provenance_mut(address))
}

impl Field {
    /// # Safety
    /// `address` is a multiple of 4 inside a region, and nobody else uses the field while the handle lives.
    #[inline]
    pub(crate) unsafe fn at(address: usize) -> Self {
        field(address)
    }

    /// The field that lies `count` further on.
    ///
    /// # Safety
    /// As for [`at`](Self::at), of that field, which is in the same region.
    #[inline(always)]
    pub(crate) unsafe fn add(self, count: usize) -> Self {
        // SAFETY: both fields are in one region.
        Field(unsafe { self.0.add(count) })
    }

    #[inline(always)]
    pub(super) fn address(self) -> usize {
        self.0.addr()
    }

    /// Sets each field in `bytes` to `value`, two at a time. So it may also set the one after them.
    ///
    /// # Safety
    /// As for [`at`](Self::at), of each of those. There is at least one, and no part of one.
    #[inline(always)]
    pub(crate) unsafe fn fill(bytes: Range<usize>, value: u32) {
        // The end is hidden, or the compiler would unroll the loop for a heap whose size it knows.
        let (mut address, end) = (bytes.start, opaque(ptr::without_provenance_mut::<u8>(bytes.end)).addr());
        loop {
            field(address).set(value);
            field(address + HEADER).set(value);
            address += 2 * HEADER;
            if address >= end {
                return;
            }
        }
    }

    #[inline]
    pub(crate) fn get(self) -> u32 {
        #[cfg(test)]
        READS.set(READS.get() + 1);
        // SAFETY: the field is ours and aligned, and its region's provenance is exposed.
        unsafe { self.0.read() }
    }

    #[inline]
    pub(crate) fn set(self, value: u32) {
        // SAFETY: the field is ours and aligned, and its region's provenance is exposed.
        unsafe { self.0.write(value) }
    }

    #[inline(always)]
    pub(super) fn set_flag(self, flag: u32, is_set: bool) {
        self.set(self.get() & !flag | if is_set { flag } else { 0 });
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
        Header(field(start).get())
    }

    /// Of a used block of `size` bytes, a block size in a segment.
    #[inline(always)]
    pub(crate) fn of_used(size: usize, previous_free: bool) -> Self {
        Header(size as u32 | if previous_free { PREVIOUS_FREE } else { 0 })
    }

    /// The same, of a block that follows a free one.
    #[inline(always)]
    pub(crate) fn after_a_free_block(self) -> Self {
        Header(self.0 | PREVIOUS_FREE)
    }

    /// Writes the header that ends a segment: used and of no size, so nothing merges past it.
    ///
    /// # Safety
    /// As for [`Field::at`].
    pub(crate) unsafe fn write_sentinel(start: usize) {
        field(start).set(0);
    }

    #[inline]
    pub(crate) fn size(self) -> usize {
        (self.0 & !FLAGS) as usize
    }

    #[inline]
    pub(crate) fn is_free(self) -> bool {
        self.0 & FREE != 0
    }

    /// Of a used block or the sentinel.
    #[inline]
    pub(crate) fn previous_is_free(self) -> bool {
        self.0 & PREVIOUS_FREE != 0
    }

    /// Whether the block is smaller than `size`, a multiple of the granule.
    #[inline]
    pub(crate) fn is_smaller_than(self, size: usize) -> bool {
        (self.0 as usize) < size
    }

    #[inline]
    pub(crate) fn is_red(self) -> bool {
        self.0 & RED != 0
    }

    /// Of a free block.
    #[inline]
    pub(crate) fn is_passed(self) -> bool {
        self.0 & PASSED != 0
    }

    /// The size of a used block. Of any other header, it is no block size.
    #[inline]
    pub(crate) fn size_if_used(self) -> usize {
        (self.0 & !PREVIOUS_FREE) as usize
    }
}
