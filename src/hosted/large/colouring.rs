//! Colouring large blocks of equal size. If all began at a page's start, a program that walks them side by side would
//! use one set of the processor's cache, and few of its TLB.
//!
//! A free that has only an address takes a block that starts within a page for one of a chunk's. So a coloured block's
//! mapping is aligned as a chunk is, and its *lead* has a tag and a header that name no class.

use crate::hosted::chunks::chunk::{CHUNK, LINE, MIN_PAGE};
use core::ptr;

/// 32 bits have too few places for chunks.
const IS_AFFORDABLE: bool = usize::BITS > 32;
/// Every lead is a multiple of this.
pub(super) const STEP: usize = MIN_PAGE + LINE;
/// The alignment of a mapping that has a lead.
pub(super) const ALIGN: usize = CHUNK;

pub(super) struct Colouring {
    /// The last few different sizes that were asked for.
    sizes: [usize; 4],
    count: usize,
}

impl Colouring {
    pub(super) const NEW: Self = Colouring { sizes: [0; 4], count: 0 };

    /// The lead for a new block: none for the first of its size, which may well be a buffer that will grow.
    pub(super) fn lead_for(&mut self, size: usize, align: usize, has_others: bool) -> usize {
        if !self.sizes.contains(&size) {
            let [_, second, third, fourth] = self.sizes;
            self.sizes = [second, third, fourth, size];
            return 0;
        }
        self.count = self.count % (MIN_PAGE / LINE - 1) + 1;
        if IS_AFFORDABLE && has_others && align <= LINE { self.count * STEP } else { 0 }
    }
}

/// Zeroes the tag and the header in the lead of a mapping that has been used before.
///
/// # Safety
/// The bytes are ours.
pub(super) unsafe fn clear(start: usize, lead: usize) {
    for part in [start..start + lead.min(MIN_PAGE), start + lead - lead.min(LINE)..start + lead] {
        // SAFETY: the caller's promise.
        unsafe { ptr::with_exposed_provenance_mut::<u8>(part.start).write_bytes(0, part.len()) };
    }
}
