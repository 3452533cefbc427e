//! The ways to look at a `SnugAlloc`.

use super::snapshot::Snapshot;
use crate::hosted::SnugAlloc;
use crate::os::MapError;

impl SnugAlloc {
    /// A copy of the state of every page and block. O(blocks), during which other threads can use only
    /// their caches; a block that enters or leaves one meanwhile may show either way. It takes no memory
    /// from any allocator. Its [`Stats::damage`](crate::Stats::damage) has what [`check`](Self::check) finds.
    ///
    /// # Errors
    /// The system has no memory for the copy.
    pub fn snapshot(&self) -> Result<Snapshot, MapError> {
        // SAFETY: no bytes are read.
        self.with_page_map(|map| unsafe { Snapshot::of_pages(map, false) })?.with_cells()
    }

    /// As [`snapshot`](Self::snapshot), with up to 16 bytes from the front of each used block.
    ///
    /// # Errors
    /// As for `snapshot`.
    ///
    /// # Safety
    /// Those bytes have been written, and nobody writes them or holds a `&mut` to them now.
    pub unsafe fn snapshot_with_bytes(&self) -> Result<Snapshot, MapError> {
        // SAFETY: the caller guarantees that the first bytes of each used block have been written, and that nobody
        // writes them or holds a `&mut` to them now. `with_page_map` keeps the allocator locked.
        self.with_page_map(|map| unsafe { Snapshot::of_pages(map, true) })?.with_cells()
    }
}
