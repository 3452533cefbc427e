//! Memory on its way from the backend to a caller.

use core::ops::Range;

/// Memory just given out.
pub(crate) struct Grant {
    pub(crate) bytes: Range<usize>,
    /// The part that may not be zero.
    pub(crate) dirty: Range<usize>,
    /// Whether it is a block of a slab.
    pub(crate) is_small: bool,
    /// A place in it at which a huge page is to start, once no lock is held.
    pub(crate) huge_page: Option<usize>,
}

impl Grant {
    /// The `len` bytes at `start`, of which the first `dirty` may not be zero.
    pub(crate) fn new(start: usize, len: usize, dirty: usize) -> Self {
        Grant { bytes: start..start + len, dirty: start..start + dirty, is_small: false, huge_page: None }
    }
}
