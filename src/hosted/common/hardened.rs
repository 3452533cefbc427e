//! How a hardened `SnugAlloc` differs. Every call takes the slow path, where the hooks of [`Room`] put a canary after
//! each block and poison in all freed memory.

use crate::support::config::HARDENED;
use crate::support::hardened::Room;
use crate::support::misuse::or_abort;
use core::ops::Range;

/// A block in a cache could not be told from a live one. With no caches there are no slabs either.
pub(crate) const USES_CACHES: bool = !HARDENED;
/// A block that moves leaves poison behind, which shows up a pointer that was kept.
pub(crate) const RESIZES_IN_PLACE: bool = !HARDENED;
/// With none kept, a late write to a large block faults.
pub(crate) const KEEPS_DIRTY_MAPPINGS: bool = !HARDENED;
/// Whether all of a free block is poison, but for its fields and its clean pages.
pub(crate) const POISONS_FREE_MEMORY: bool = HARDENED;
/// Whether a header is read and trusted with no lock. On Windows its page may have been decommitted.
pub(crate) const TRUSTS_HEADERS: bool = !HARDENED && cfg!(unix);
/// The most bytes that a block keeps beyond its size. A canary's trailer can tell of less than 4 GiB.
pub(crate) const MAX_UNUSED_BYTES: usize = if HARDENED { 1 << 30 } else { isize::MAX as usize };

/// Checks the canary of the block in `bytes`, and tells what size it was given out for. An ordinary build does not
/// know.
///
/// # Safety
/// The block is live, so that a hardened build has armed it, or another free has just poisoned it.
#[inline]
pub(crate) unsafe fn checked_size(bytes: Range<usize>, claimed: Option<usize>) -> Option<usize> {
    // SAFETY: the caller guarantees that the block is live or has just been poisoned, so its bytes can be read.
    HARDENED.then(|| or_abort(unsafe { Room::over(bytes).armed_size(claimed) }))
}
