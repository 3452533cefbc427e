//! Telling with no lock that a block is not sampled: a byte for each KiB of addresses, modulo 4 GiB.
//!
//! The byte is zero with no sample there. It tells where in the KiB a lone sample lies, or else counts them. Blocks
//! that lie together share a line of it, and only the pages that count a sample take memory.

use crate::os::memory;
use crate::support::sync::AtomicU8;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

const GRAIN_BITS: u32 = 10;
const LEN: usize = 1 << (u32::BITS - GRAIN_BITS);
/// The flag of a lone sample's place.
const LONE: u8 = 0x80;
/// A count that reaches this saturates, and never falls again.
const MANY: u8 = LONE - 1;

fn lone(address: usize) -> u8 {
    LONE | (address >> 3) as u8
}

/// The address of the bytes, which change under the sampler's lock. They are relaxed: whatever hands a thread a sampled
/// block also makes its byte visible to it.
///
/// Invariants: a byte tells of at least as many samples as its KiB has, unless it stays at [`MANY`].
#[derive(Clone, Copy)]
pub(crate) struct Filter(usize);

impl Filter {
    /// A placeholder with no mapping, which must not be queried.
    pub(crate) const NONE: Filter = Filter(0);

    pub(super) fn map() -> Option<Filter> {
        memory::map_metadata(LEN).map(|bytes| Filter(bytes.start))
    }

    pub(super) fn mapping(self) -> Range<usize> {
        self.0..self.0 + LEN
    }

    /// # Safety
    /// The filter is from [`map`](Self::map), and its [`mapping`](Self::mapping) is still there.
    #[inline(always)]
    unsafe fn byte(&self, address: usize) -> &AtomicU8 {
        debug_assert!(self.0 != Self::NONE.0);
        // SAFETY: the caller guarantees that the filter is mapped, and the index is below its length.
        unsafe { &*ptr::with_exposed_provenance(self.0 + (address as u32 >> GRAIN_BITS) as usize) }
    }

    /// # Safety
    /// As for [`byte`](Self::byte).
    #[inline(always)]
    pub(crate) unsafe fn has_any_near(self, address: usize) -> bool {
        // SAFETY: the caller guarantees that the filter is mapped.
        unsafe { self.byte(address) }.load(Relaxed) != 0
    }

    /// Whether the block at `address` may be sampled. False positives are rare, and there are no false negatives.
    ///
    /// # Safety
    /// As for [`byte`](Self::byte).
    #[inline(always)]
    pub(crate) unsafe fn may_have(self, address: usize) -> bool {
        // SAFETY: the caller guarantees that the filter is mapped.
        let byte = unsafe { self.byte(address) }.load(Relaxed);
        (1..=MANY).contains(&byte) || byte == lone(address)
    }

    /// # Safety
    /// As for [`byte`](Self::byte).
    #[inline]
    pub(super) unsafe fn add(self, address: usize) {
        // SAFETY: the caller guarantees that the filter is mapped.
        let byte = unsafe { self.byte(address) };
        let new = match byte.load(Relaxed) {
            0 => lone(address),
            LONE.. => 2,
            count => MANY.min(count + 1),
        };
        byte.store(new, Relaxed);
    }

    /// # Safety
    /// As for [`byte`](Self::byte).
    #[inline]
    pub(super) unsafe fn remove(self, address: usize) {
        // SAFETY: the caller guarantees that the filter is mapped.
        let byte = unsafe { self.byte(address) };
        debug_assert!(byte.load(Relaxed) != 0);
        let new = match byte.load(Relaxed) {
            0 | LONE.. => 0,
            MANY => MANY,
            count => count - 1,
        };
        byte.store(new, Relaxed);
    }
}
