//! Catching the caller's bugs before a call changes anything. It reads blocks, segments and the index, and writes
//! only a hardened build's marks.
//!
//! Every build compares a block's header with the size given, which is what sees a double free.

mod hardened;

pub(crate) use hardened::{CHECKS_POINTERS, CHECKS_REUSE};

use crate::heap::Heap;
use crate::heap::block::{self, GRANULE, HEADER, Header, Used};
use crate::support::misuse::Misuse;
use core::ptr::NonNull;

impl Heap {
    /// The block that `pointer` was given out for, and how many of its bytes are the caller's.
    ///
    /// # Safety
    /// `pointer` is from this heap, and `claimed` is at most `isize::MAX`.
    #[inline(always)]
    pub(super) unsafe fn identify(
        &self,
        pointer: NonNull<u8>,
        claimed: Option<usize>,
    ) -> Result<(Used, usize), Misuse> {
        let address = pointer.addr().get();
        if CHECKS_POINTERS {
            return self.identify_warily(address, claimed);
        }
        // SAFETY: a header is in front of every payload.
        let header = unsafe { Header::read(address - HEADER) };
        let size = claimed.map_or(header.size().max(GRANULE), block::size_for);
        if header.size_if_used() != size {
            return Err(Misuse::mismatch(address, claimed, header.size_if_used()));
        }
        // SAFETY: the header says so.
        Ok((unsafe { Used::at(address - HEADER, size) }, claimed.unwrap_or(size - HEADER)))
    }

    /// # Safety
    /// As for [`Heap::usable_size`].
    pub(crate) unsafe fn try_usable_size(&self, pointer: NonNull<u8>) -> Result<usize, Misuse> {
        // SAFETY: the caller guarantees that `pointer` is a live block of this heap.
        unsafe { self.identify(pointer, None) }.map(|(_, size)| size)
    }
}
