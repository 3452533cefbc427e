//! One large block's mapping: lengthening it, and unmapping its dirty end.

use crate::hosted::common::budget::Budget;
use crate::hosted::common::hardened::KEEPS_DIRTY_MAPPINGS;
use crate::hosted::common::node_tree::Key;
use crate::os::memory;
use core::ops::Range;
use core::ptr;

/// The longest mapping that keeps dirty bytes. A large heap has large buffers, so it grows with the peak.
pub(super) fn max_kept(budget: &Budget) -> usize {
    (budget.peak() / 4).max(40 << 20)
}

/// Invariants: `start`, `len` and `used` are whole pages, and `used <= len`. A live block starts within what is used, and
/// a kept mapping has no lead.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub(crate) start: usize,
    pub(crate) len: usize,
    /// The bytes up to the block's end, or zero for a freed mapping that is kept. The rest is dirty.
    pub(crate) used: usize,
    /// The bytes before the block: see [`Colouring`](super::colouring::Colouring).
    pub(super) lead: usize,
    /// Whether huge pages have been asked for.
    pub(super) is_huge: bool,
    /// Whether it was unchanged at the last pass over stale memory.
    pub(super) stale: bool,
}

impl Extent {
    pub(crate) fn is_sound(self) -> bool {
        (self.start | self.len | self.used).is_multiple_of(memory::page_size())
            && self.start.checked_add(self.len).is_some()
            && (self.used.max(1)..).contains(&self.len)
            && self.lead < self.used.max(1)
    }

    /// What it is filed under: a kept mapping's length, or a live block's address.
    pub(crate) fn key(self) -> Key {
        if self.used == 0 { (self.len, self.start) } else { (self.block().start, 0) }
    }

    pub(super) fn may_keep_dirty(self, budget: &Budget) -> bool {
        KEEPS_DIRTY_MAPPINGS && self.len <= max_kept(budget)
    }

    /// The bytes that a live block holds.
    pub(crate) fn capacity(self) -> usize {
        self.used - self.lead
    }

    pub(super) fn block(self) -> Range<usize> {
        self.start + self.lead..self.start + self.used
    }

    pub(crate) fn bytes(self) -> Range<usize> {
        self.start..self.start + self.len
    }
}

/// `extent` with `used` bytes in use, its mapping lengthened if need be. If that moves it, the block slides to its
/// start, unless it `keeps_lead` because it will never be freed by its address alone.
///
/// # Safety
/// Nobody else uses the mapping during the call.
pub(super) unsafe fn lengthened(
    extent: Extent,
    used: usize,
    align: usize,
    keeps_lead: bool,
) -> Option<Extent> {
    let may_move = align <= memory::page_size();
    let start = if used > extent.len {
        // SAFETY: the caller's promise.
        unsafe { memory::resize(extent.bytes(), used, may_move) }?
    } else {
        extent.start
    };
    let lead = if start == extent.start || keeps_lead { extent.lead } else { 0 };
    if lead != extent.lead {
        let first = ptr::with_exposed_provenance_mut::<u8>(start);
        // SAFETY: the block is in the mapping, which has moved to where it can have no lead.
        unsafe { first.copy_from(first.add(extent.lead), extent.capacity()) };
    }
    Some(Extent { start, len: extent.len.max(used), used, lead, stale: false, ..extent })
}

/// What is left of `extent` after unmapping about `most` of its dirty bytes. If the system refuses, they stay dirty, and
/// a later pass tries again.
///
/// # Safety
/// Nobody uses the dirty bytes.
pub(super) unsafe fn shortened(extent: Extent, most: usize) -> Option<Extent> {
    let len = (extent.len.saturating_sub(most) / memory::page_size() * memory::page_size()).max(extent.used);
    // SAFETY: the caller's promise.
    unsafe {
        if len == extent.len || (len > 0 && memory::resize(extent.bytes(), len, false).is_some()) {
            return Some(Extent { len, ..extent });
        }
        if len == 0 && memory::unmap(extent.bytes()) {
            return None;
        }
        // At the limit on mappings the addresses must stay, but their memory need not. Only Unix keeps
        // discarded pages usable.
        if cfg!(unix) {
            memory::discard(extent.start + len..extent.bytes().end);
        }
    }
    Some(extent)
}
