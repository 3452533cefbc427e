//! Catching the caller's bugs before a call changes anything. It reads blocks, segments and the index, and writes
//! only a hardened build's marks.
//!
//! Every build compares a block's header with the size given, which is what sees a double free.

mod hardened;

pub(super) use hardened::CHECKS_REUSE;

use crate::heap::Heap;
use crate::heap::block::{self, HEADER, Header, Used};
use crate::support::misuse::Misuse;
use core::ptr::NonNull;
use hardened::CHECKS_POINTERS;

/// The reason why `header` is not that of a used block for `claimed` bytes.
#[cold]
fn explain(address: usize, header: Header, claimed: Option<usize>) -> Misuse {
    match claimed {
        Some(claimed) if !header.is_free() && header.size() != 0 => {
            Misuse::wrong_size(address, claimed, header.size() - HEADER)
        }
        _ => Misuse::double_free(address, claimed),
    }
}

impl Heap {
    /// The block that `pointer` was given out for, and how many of its bytes are the caller's.
    ///
    /// # Safety
    /// `pointer` is from this heap, and `claimed` is at most `isize::MAX`.
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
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
        let size = claimed.map_or(header.size().max(1), block::size_for);
        if !header.is_used_with(size) {
            return Err(explain(address, header, claimed));
        }
        // SAFETY: the header says so.
        Ok((unsafe { Used::at(address - HEADER, size) }, claimed.unwrap_or(size - HEADER)))
    }

    /// # Safety
    /// As for [`Heap::usable_size`].
    pub(crate) unsafe fn try_usable_size(&self, pointer: NonNull<u8>) -> Result<usize, Misuse> {
        // SAFETY: the caller's promise.
        unsafe { self.identify(pointer, None) }.map(|(_, size)| size)
    }
}
