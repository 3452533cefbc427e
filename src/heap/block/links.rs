//! The links at the front of a free block, which put it in a list or in a tree.

use super::hardened;
use super::header::{Field, Header, PASSED, RED, field};
use core::num::NonZeroUsize;

/// The front of an indexed free block. A block in a list has two links; one in a tree has three.
#[derive(Clone, Copy)]
pub(crate) struct Links(NonZeroUsize);

impl Links {
    /// # Safety
    /// An indexed free block starts at `start`.
    #[inline]
    pub(crate) unsafe fn at(start: usize) -> Self {
        // SAFETY: a block starts at 4 mod 8.
        Links(unsafe { NonZeroUsize::new_unchecked(start) })
    }

    #[inline]
    pub(crate) fn start(self) -> usize {
        self.0.get()
    }

    #[inline]
    pub(crate) fn header(self) -> Header {
        Header(field(self.start()).get())
    }

    #[inline]
    pub(crate) fn set_red(self, red: bool) {
        field(self.start()).set_flag(RED, red);
    }

    /// The flag lasts until the block is next filed.
    #[inline]
    pub(crate) fn set_passed(self) {
        field(self.start()).set_flag(PASSED, true);
    }

    /// The link at `offset`: `PREVIOUS` or `NEXT`; or `UP`, `LEFT` or `RIGHT`.
    #[inline]
    pub(crate) fn field(self, offset: usize) -> Field {
        // SAFETY: the links lie in a region. Saying so lets WebAssembly put the offset in its load or store.
        field(unsafe { self.start().unchecked_add(offset) })
    }

    /// Must follow each change of a link.
    #[inline]
    pub(crate) fn reseal(self) {
        // SAFETY: the handle is an indexed free block's.
        unsafe { hardened::reseal(self.start()) };
    }

    /// Whether the links are as the heap left them, as far as this build can tell.
    #[inline]
    pub(crate) fn is_sealed(self) -> bool {
        // SAFETY: the handle is an indexed free block's.
        unsafe { hardened::is_sealed(self.start()) }
    }
}
