//! How much upkeep one call may do, counted in the bytes that the system would take back in the same time.

/// The time of a system call, or of moving a few dozen blocks.
const STEP: usize = 32 << 10;

pub(crate) struct Effort {
    left: usize,
    step: usize,
}

impl Effort {
    /// As much as the work needs.
    pub(crate) fn unbounded() -> Self {
        Self::to_return(usize::MAX)
    }

    /// As much as it takes to give `bytes` back.
    pub(crate) fn to_return(bytes: usize) -> Self {
        Effort { left: bytes, step: 0 }
    }

    /// The time that it takes to give `bytes` back in one piece.
    pub(crate) fn bounded(bytes: usize) -> Self {
        Effort { left: bytes, step: STEP }
    }

    pub(crate) fn is_bounded(&self) -> bool {
        self.step > 0
    }

    pub(crate) fn left(&self) -> usize {
        self.left
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.left == 0
    }

    /// Counts one system call, which gave `bytes` back.
    pub(crate) fn count_call(&mut self, bytes: usize) {
        self.left = self.left.saturating_sub(self.step + bytes);
    }

    /// Counts work on `count` blocks or records, each of which may miss the processor's cache.
    pub(crate) fn count_visits(&mut self, count: usize) {
        self.left = self.left.saturating_sub(count * (self.step / 64));
    }
}
