//! One large block's mapping: lengthening it, and unmapping its idle end.

use crate::hosted::common::hardened::KEEPS_IDLE_MAPPINGS;
use crate::os::memory;
use core::ops::Range;

/// The longest mapping that keeps idle bytes.
pub(super) const MAX_KEPT: usize = 40 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub(crate) start: usize,
    pub(crate) len: usize,
    /// The bytes that the block's owner may use, or zero for a freed mapping that is kept. The rest is idle.
    pub(crate) used: usize,
    /// Whether it was unchanged at the last pass over stale memory.
    pub(super) stale: bool,
}

impl Extent {
    pub(super) fn may_keep_idle(self) -> bool {
        KEEPS_IDLE_MAPPINGS && self.len <= MAX_KEPT
    }

    pub(crate) fn bytes(self) -> Range<usize> {
        self.start..self.start + self.len
    }
}

/// `extent` with `used` bytes in use, its mapping lengthened if need be.
///
/// # Safety
/// Nobody else uses the mapping during the call.
pub(super) unsafe fn lengthened(extent: Extent, used: usize, align: usize) -> Option<Extent> {
    let may_move = align <= memory::page_size();
    let start = if used > extent.len {
        // SAFETY: the caller's promise.
        unsafe { memory::resize(extent.bytes(), used, may_move) }?
    } else {
        extent.start
    };
    Some(Extent { start, len: extent.len.max(used), used, stale: false })
}

/// What is left of `extent` after unmapping its idle bytes. If the system refuses, they stay idle, and a
/// later pass tries again.
///
/// # Safety
/// Nobody uses the idle bytes.
pub(super) unsafe fn without_idle(extent: Extent) -> Option<Extent> {
    // SAFETY: the caller's promise.
    unsafe {
        if extent.used == extent.len
            || (extent.used > 0 && memory::resize(extent.bytes(), extent.used, false).is_some())
        {
            return Some(Extent { len: extent.used, ..extent });
        }
        if extent.used == 0 && memory::unmap(extent.bytes()) {
            return None;
        }
        // At the limit on mappings the addresses must stay, but their memory need not. Only Unix keeps
        // discarded pages usable.
        if cfg!(unix) {
            memory::discard(extent.start + extent.used..extent.bytes().end);
        }
    }
    Some(extent)
}
