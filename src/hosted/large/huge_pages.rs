//! When a large block gets transparent huge pages.
//!
//! They make a block several times quicker to fill, but a block that is written only here and there would become resident
//! all over. So a block gets them only if the kernel says that its thread wrote all of the one before. Once that has
//! proved a bad guide, the thread's shard gets no more.

use super::extent::Extent;
use crate::hosted::chunks::chunk::CHUNK;
use crate::os::memory::{self, HUGE_PAGE};

/// What one shard knows. All zeros is nothing.
#[derive(Clone, Copy)]
pub(super) struct HugePages {
    /// The ordinary pages of the last block that got new memory: all of them, or those after its last huge page.
    sample: (usize, usize),
    was_huge: bool,
    has_erred: bool,
}

impl HugePages {
    pub(super) const NEW: Self = HugePages { sample: (0, 0), was_huge: false, has_erred: false };

    /// Whether a new block of `size` bytes is to get huge pages. One longer than a chunk is too much to risk.
    pub(super) fn admit(&mut self, size: usize) -> bool {
        let ((start, end), mut unwritten) = (self.sample, 0);
        if self.has_erred || start == end || size > CHUNK || !memory::has_huge_pages() {
            return false;
        }
        let count = &mut |run: core::ops::Range<usize>, is_resident: bool| {
            unwritten += run.len() * usize::from(!is_resident)
        };
        let is_known = memory::each_run(start..end, count);
        let is_written = unwritten <= (end - start) / 8;
        self.has_erred = self.was_huge && !is_written;
        is_known && is_written
    }

    /// Notes the block that the next one is to be judged by.
    pub(super) fn note(&mut self, extent: Extent) {
        let end = extent.block().end;
        let start =
            if extent.is_huge { end / HUGE_PAGE * HUGE_PAGE } else { end - extent.capacity().min(CHUNK) };
        (self.sample, self.was_huge) = ((start.next_multiple_of(memory::page_size()), end), extent.is_huge);
    }

    /// Drops the sample if it lies in `extent`, whose pages are about to change.
    pub(super) fn forget(&mut self, extent: Extent) {
        if extent.bytes().contains(&self.sample.0) {
            self.sample = (0, 0);
        }
    }
}
