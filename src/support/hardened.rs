//! The marks that a hardened build leaves in blocks, for every allocator of the crate.
//!
//! ```text
//! in use:  [ caller's bytes | canary, 1 to 64 bytes | ... | trailer ]
//! freed:   [ poison ...                                             ]
//! ```
//!
//! The trailer is the number of unused bytes, scrambled with the addresses of the block and its heap.

use super::checksum::digest;
use super::config::HARDENED;
use super::misuse::Misuse;
use core::ptr::NonNull;
use core::slice;

/// Fills freed memory. It is odd, so that a header full of it reads as free.
const POISON: u8 = 0xdf;
const CANARY: u8 = 0xc7;
const MAX_CANARY: usize = 64;
const TRAILER: usize = size_of::<u32>();
/// The least room that a block needs beyond the caller's bytes.
pub(crate) const CANARY_ROOM: usize = if HARDENED { 1 + TRAILER } else { 0 };

/// Whether a used block ends in a canary, which must follow each change of its size and survive each copy.
pub(crate) const HAS_CANARIES: bool = HARDENED;
/// Whether the links in a free block are followed by their checksum.
pub(crate) const HAS_SEALS: bool = HARDENED;

/// The memory of one block, header aside.
#[derive(Clone, Copy)]
pub(crate) struct Room {
    start: NonNull<u8>,
    capacity: usize,
    owner: usize,
}

impl Room {
    /// # Safety
    /// `start` may reach `capacity` bytes, and nobody else uses those that the called methods touch.
    #[inline]
    pub(crate) unsafe fn new(start: NonNull<u8>, capacity: usize) -> Self {
        Room { start, capacity, owner: 0 }
    }

    #[inline]
    pub(crate) fn owned_by(self, owner: usize) -> Self {
        Room { owner, ..self }
    }

    /// # Safety
    /// As for [`new`](Self::new), of `bytes`, which are exposed.
    #[inline]
    pub(crate) unsafe fn over(bytes: core::ops::Range<usize>) -> Self {
        // SAFETY: the caller guarantees that `bytes` are exposed, and that nobody else uses those that the room's
        // methods touch. No block is at null.
        unsafe {
            Self::new(
                NonNull::new_unchecked(core::ptr::with_exposed_provenance_mut(bytes.start)),
                bytes.len(),
            )
        }
    }

    fn address(self) -> usize {
        self.start.addr().get()
    }

    fn trailer(self) -> *mut u32 {
        self.start.as_ptr().wrapping_add(self.capacity - TRAILER).cast()
    }

    /// Records that the caller owns the first `size` bytes.
    ///
    /// # Safety
    /// `size + CANARY_ROOM` is at most the capacity, and under 4 GiB short of it.
    #[inline]
    pub(crate) unsafe fn arm(self, size: usize) {
        if HARDENED {
            let unused = self.capacity - TRAILER - size;
            // SAFETY: canary and trailer lie in the room, after the caller's bytes.
            unsafe {
                self.start.add(size).write_bytes(CANARY, unused.min(MAX_CANARY));
                self.trailer().write_unaligned(unused as u32 ^ digest([self.address(), self.owner]));
            }
        }
    }

    /// The size that the block was armed with, which must be `claimed` if that is given.
    ///
    /// # Safety
    /// The room has a capacity of at least a trailer, and has been armed or poisoned.
    pub(crate) unsafe fn armed_size(self, claimed: Option<usize>) -> Result<usize, Misuse> {
        // SAFETY: the trailer lies in the room and has been written.
        let trailer = unsafe { self.trailer().read_unaligned() };
        let unused = (trailer ^ digest([self.address(), self.owner])) as usize;
        let Some(size) = (self.capacity - TRAILER).checked_sub(unused).filter(|_| unused > 0) else {
            return Err(if trailer == u32::from_ne_bytes([POISON; TRAILER]) {
                Misuse::double_free(self.address(), claimed)
            } else {
                Misuse::overrun(self.address(), claimed, self.capacity)
            });
        };
        // SAFETY: `size + unused` is within the room.
        let canary = unsafe { slice::from_raw_parts(self.start.add(size).as_ptr(), unused.min(MAX_CANARY)) };
        match claimed {
            _ if canary.iter().any(|&byte| byte != CANARY) => {
                Err(Misuse::overrun(self.address(), claimed.or(Some(size)), self.capacity))
            }
            Some(claimed) if claimed != size => Err(Misuse::wrong_size(self.address(), claimed, size)),
            _ => Ok(size),
        }
    }

    /// Marks the room as freed.
    #[inline]
    pub(crate) fn poison(self) {
        if HARDENED {
            // SAFETY: the whole room is ours.
            unsafe { self.start.write_bytes(POISON, self.capacity) };
        }
    }

    /// Checks that nobody wrote to the room since it was poisoned.
    ///
    /// # Safety
    /// In a hardened build, the whole room has been poisoned.
    #[inline]
    pub(crate) unsafe fn expect_poison(self) -> Result<(), Misuse> {
        // SAFETY: in a hardened build, the caller guarantees that the whole room has been poisoned, and so written.
        if HARDENED { unsafe { self.expect(POISON) } } else { Ok(()) }
    }

    /// Checks that every byte is still `fill`.
    ///
    /// # Safety
    /// The whole room has been written.
    pub(crate) unsafe fn expect(self, fill: u8) -> Result<(), Misuse> {
        // SAFETY: the room is ours and initialised.
        let bytes = unsafe { slice::from_raw_parts(self.start.as_ptr(), self.capacity) };
        // The fold has no early exit, so it runs on vectors.
        if bytes.iter().fold(0, |differences, &byte| differences | (byte ^ fill)) == 0 {
            return Ok(());
        }
        let offset = bytes.iter().take_while(|&&byte| byte == fill).count();
        Err(Misuse::write_after_free(self.address() + offset))
    }
}
