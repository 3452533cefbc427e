//! What a hardened build adds to a free block: a seal after its links, and poison in the rest.

use super::header::{Header, LEFT, RIGHT, SEAL, UP, field};
use crate::support::checksum::digest;
use crate::support::config::HARDENED;
use crate::support::hardened::Room;
use core::ops::Range;

/// A checksum of the size and the links. It is odd.
fn seal_of(start: usize) -> u32 {
    let links = [UP, LEFT, RIGHT].map(|offset| field(start + offset).get() as usize);
    digest([start, Header(field(start).get()).size()].into_iter().chain(links)) | 1
}

/// Gives a new block null links, and seals them.
///
/// # Safety
/// An indexed free block starts at `start`.
#[inline]
pub(super) unsafe fn seal_new(start: usize) {
    if HARDENED {
        [UP, LEFT, RIGHT].into_iter().for_each(|offset| field(start + offset).set(0));
        // SAFETY: the caller guarantees that an indexed free block starts at `start`.
        unsafe { reseal(start) };
    }
}

/// # Safety
/// As for [`seal_new`].
#[inline]
pub(super) unsafe fn reseal(start: usize) {
    if HARDENED {
        field(start + SEAL).set(seal_of(start));
    }
}

/// # Safety
/// As for [`seal_new`].
#[inline]
pub(super) unsafe fn is_sealed(start: usize) -> bool {
    !HARDENED || field(start + SEAL).get() == seal_of(start)
}

/// # Safety
/// The bytes are in a segment, and in no block.
#[inline]
pub(super) unsafe fn poison(bytes: Range<usize>) {
    if HARDENED && !bytes.is_empty() {
        // SAFETY: the caller guarantees that the bytes are in a segment and in no block, so nobody else uses them.
        unsafe { Room::over(bytes) }.poison();
    }
}
