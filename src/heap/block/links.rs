//! The links at the front of a free block, which put it in a list or in the tree.

use super::hardened;
use super::header::{Field, Header, RED};

/// The front of an indexed free block. A block in a list has two links; one in the tree has three.
#[derive(Clone, Copy)]
pub(crate) struct Links(pub(super) usize);

impl Links {
    /// # Safety
    /// An indexed free block starts at `start`.
    #[inline]
    pub(crate) unsafe fn at(start: usize) -> Self {
        Links(start)
    }

    #[inline]
    pub(crate) fn start(self) -> usize {
        self.0
    }

    #[inline]
    pub(crate) fn header(self) -> Header {
        Header(Field(self.0).get())
    }

    #[inline]
    pub(crate) fn set_red(self, red: bool) {
        Field(self.0).set(Field(self.0).get() & !RED | if red { RED } else { 0 });
    }

    #[inline]
    pub(crate) fn get(self, slot: usize) -> u32 {
        Field::link(self.0, slot).get()
    }

    #[inline]
    pub(crate) fn set(self, slot: usize, link: u32) {
        self.set_unsealed(slot, link);
        // SAFETY: the handle is an indexed free block's.
        unsafe { hardened::reseal(self.0) };
    }

    #[inline]
    pub(crate) fn set_unsealed(self, slot: usize, link: u32) {
        Field::link(self.0, slot).set(link);
    }

    /// Whether the links are as the heap left them, as far as this build can tell.
    #[inline]
    pub(crate) fn is_sealed(self) -> bool {
        // SAFETY: the handle is an indexed free block's.
        unsafe { hardened::is_sealed(self.0) }
    }
}
