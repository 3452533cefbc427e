//! What a hardened build adds to a free block: a seal after its links, and poison in the rest.
//!
//! Each hook is given the start of an indexed free block, or bytes that are in no block.

use super::header::{Field, HEADER, Header, LINKS};
use crate::support::checksum::digest;
use crate::support::config::HARDENED;
use crate::support::hardened::Room;
use core::ops::Range;

/// The field for link number `slot`. The seal comes after the last.
fn field(start: usize, slot: usize) -> Field {
    Field(start + HEADER * (1 + slot))
}

/// A checksum of the size and the links. It is odd.
fn seal_of(start: usize) -> u32 {
    let links = (0..LINKS).map(|slot| field(start, slot).get() as usize);
    digest([start, Header(Field(start).get()).size()].into_iter().chain(links)) | 1
}

/// Gives a new block null links, and seals them.
#[inline]
pub(super) fn seal_new(start: usize) {
    if HARDENED {
        (0..LINKS).for_each(|slot| field(start, slot).set(0));
        reseal(start);
    }
}

#[inline]
pub(super) fn reseal(start: usize) {
    if HARDENED {
        field(start, LINKS).set(seal_of(start));
    }
}

#[inline]
pub(super) fn is_sealed(start: usize) -> bool {
    !HARDENED || field(start, LINKS).get() == seal_of(start)
}

#[inline]
pub(super) fn poison(bytes: Range<usize>) {
    if HARDENED && !bytes.is_empty() {
        // SAFETY: the bytes are in no block, so nobody uses them.
        unsafe { Room::over(bytes) }.poison();
    }
}
