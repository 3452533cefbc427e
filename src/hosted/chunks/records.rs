//! Room for the records of a chunk's slabs. They lie close together, so that few pages are touched for them.

use super::chunk::{LINE, RECORD_LINES};
use core::ptr;

/// Invariants: a record's room starts at a line below `fresh`, and is only ever used for records of one length. While
/// it is unused, its first word is a link.
pub(crate) struct Records {
    /// No room from this address on was ever used.
    fresh: usize,
    /// The first unused room of each kind, or zero.
    unused: [usize; RECORD_LINES.len()],
}

/// The longest record.
pub(crate) const MAX_RECORD: usize = RECORD_LINES[RECORD_LINES.len() - 1] * LINE;

fn kind_of(len: usize) -> usize {
    (len.div_ceil(LINE) - 1).min(RECORD_LINES.len() - 1)
}

impl Records {
    pub(super) fn starting_at(fresh: usize) -> Self {
        Records { fresh, unused: [0; RECORD_LINES.len()] }
    }

    /// The end of all the room that was ever used.
    pub(crate) fn end(&self) -> usize {
        self.fresh
    }

    /// The exposed address of what [`end`](Self::end) gives.
    #[cfg(all(test, not(loom)))]
    pub(crate) fn place_of_end(&self) -> usize {
        ptr::from_ref(&self.fresh).expose_provenance()
    }

    /// Room for `len` bytes, from 1 to [`MAX_RECORD`].
    ///
    /// # Safety
    /// The chunk has a slab with no record.
    pub(crate) unsafe fn take(&mut self, len: usize) -> usize {
        let (kind, record) = (kind_of(len), self.unused[kind_of(len)]);
        if record == 0 {
            self.fresh += RECORD_LINES[kind] * LINE;
            return self.fresh - RECORD_LINES[kind] * LINE;
        }
        // SAFETY: the record is in the list of unused ones, so its first word is a link.
        self.unused[kind] = unsafe { *ptr::with_exposed_provenance(record) };
        record
    }

    /// # Safety
    /// `record` was taken for `len` bytes, and nobody uses its first word afterwards.
    pub(crate) unsafe fn give(&mut self, record: usize, len: usize) {
        debug_assert!(
            record.is_multiple_of(LINE) && record < self.fresh && record != self.unused[kind_of(len)]
        );
        let next = core::mem::replace(&mut self.unused[kind_of(len)], record);
        // SAFETY: the caller guarantees that `record` came from `take`, and gives up its first word.
        unsafe { *ptr::with_exposed_provenance_mut(record) = next };
    }
}
