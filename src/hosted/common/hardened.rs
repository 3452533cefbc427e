//! How a hardened `SnugAlloc` differs. Every call takes the slow path, where the hooks of [`Room`] put a canary after
//! each block and poison in all freed memory.

use crate::support::config::HARDENED;
use crate::support::hardened::Room;
use crate::support::misuse::{Misuse, or_abort};
use core::ops::Range;

/// A block in a cache could not be told from a live one.
pub(crate) const USES_CACHES: bool = !HARDENED;
/// A block that moves leaves poison behind, which shows up a pointer that was kept.
pub(crate) const RESIZES_IN_PLACE: bool = !HARDENED;
/// With none kept, a late write to a large block faults.
pub(crate) const KEEPS_IDLE_MAPPINGS: bool = !HARDENED;
/// Whether all of a slab, and of a dirty free page, is poison. If so, no part of them may become zero.
pub(crate) const POISONS_FREE_PAGES: bool = HARDENED;
/// The most bytes that a block keeps beyond its size. A canary's trailer can tell of less than 4 GiB.
pub(crate) const MAX_UNUSED_BYTES: usize = if HARDENED { 1 << 30 } else { isize::MAX as usize };
/// The bytes of a page's cell, which must hold a slab's descriptor and the core's own canary.
pub(crate) const CELL: usize = if HARDENED { 128 } else { 64 };

/// Checks the canary of the block in `bytes`, and tells what size it was given out for. An ordinary build does not
/// know.
///
/// # Safety
/// The block is live, so that a hardened build has armed it, or another free has just poisoned it.
#[inline]
pub(crate) unsafe fn checked_size(bytes: Range<usize>, claimed: Option<usize>) -> Option<usize> {
    // SAFETY: the caller's promise.
    HARDENED.then(|| or_abort(unsafe { Room::over(bytes).armed_size(claimed) }))
}

/// Checks that nobody wrote to free pages. Each comes with whether it is dirty, and so poison, or else zero.
///
/// # Safety
/// The pages are free and committed.
#[inline]
pub(crate) unsafe fn expect_untouched(
    mut pages: impl Iterator<Item = (Range<usize>, bool)>,
) -> Result<(), Misuse> {
    if !HARDENED {
        return Ok(());
    }
    pages.try_for_each(|(bytes, is_dirty)| {
        // SAFETY: a free page is nobody's, and has been zeroed or poisoned.
        unsafe { if is_dirty { Room::over(bytes).expect_poison() } else { Room::over(bytes).expect(0) } }
    })
}
