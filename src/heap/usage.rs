//! The running totals: the bytes of all blocks and of the used ones, headers aside, and the peak of those.

use super::block::HEADER;

/// It keeps the distance to the peak, so that most calls change one word and compare nothing.
#[repr(C)]
pub(super) struct Usage {
    below_peak: usize,
    peak: usize,
    /// The bytes of all blocks. Only a split or a merge changes it, by a header.
    capacity: usize,
}

impl Usage {
    pub(super) const ZERO: Usage = Usage { below_peak: 0, peak: 0, capacity: 0 };

    #[inline(always)]
    pub(super) fn add(&mut self, bytes: usize) {
        let is_new_peak;
        (self.below_peak, is_new_peak) = self.below_peak.overflowing_sub(bytes);
        if is_new_peak {
            core::hint::cold_path();
            (self.below_peak, self.peak) = (0, self.peak.wrapping_sub(self.below_peak));
        }
    }

    #[inline(always)]
    pub(super) fn subtract(&mut self, bytes: usize) {
        self.below_peak += bytes;
    }

    /// Counts the headers that splitting a block has added.
    #[inline(always)]
    pub(super) fn split(&mut self, headers: usize) {
        self.capacity -= headers * HEADER;
    }

    /// Counts the headers that merging blocks has done away with.
    #[inline(always)]
    pub(super) fn merge(&mut self, headers: usize) {
        self.capacity += headers * HEADER;
    }

    /// Counts a block of `size` bytes, header included, that a region has brought.
    #[inline(always)]
    pub(super) fn gain(&mut self, size: usize) {
        self.capacity += size - HEADER;
    }

    /// The opposite of [`gain`](Self::gain).
    #[inline(always)]
    pub(super) fn lose(&mut self, size: usize) {
        self.capacity -= size - HEADER;
    }

    #[inline]
    pub(super) fn free(&self) -> usize {
        self.capacity.wrapping_sub(self.now())
    }

    #[inline]
    pub(super) fn now(&self) -> usize {
        self.peak.wrapping_sub(self.below_peak)
    }

    #[inline]
    pub(super) fn peak(&self) -> usize {
        self.peak
    }
}
