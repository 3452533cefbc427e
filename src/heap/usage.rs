//! The bytes of all used blocks, headers aside, and their peak.

/// It keeps the distance to the peak, so that most calls change one word and compare nothing.
pub(super) struct Usage {
    below_peak: usize,
    peak: usize,
}

impl Usage {
    pub(super) const ZERO: Usage = Usage { below_peak: 0, peak: 0 };

    #[inline(always)]
    pub(super) fn add(&mut self, bytes: usize) {
        let (below_peak, is_new_peak) = self.below_peak.overflowing_sub(bytes);
        self.below_peak = below_peak;
        if is_new_peak {
            core::hint::cold_path();
            *self = Usage { below_peak: 0, peak: self.peak.wrapping_sub(below_peak) };
        }
    }

    #[inline(always)]
    pub(super) fn subtract(&mut self, bytes: usize) {
        self.below_peak += bytes;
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
