//! One index for each 16 GiB of address space in which the heap has memory.
//!
//! A link reaches 8 GiB to either side of its zone's middle. The first region fixes the home zone's, and
//! other zones tile the address space from there. On 32 bits, and in most heaps, home is the only one.

use super::Index;
use super::link::REACH;
use core::iter;
use core::ptr::NonNull;

/// With 32 bits a link is an address, so one index reaches every block.
pub(super) const HAS_ZONES: bool = usize::BITS > 32;

#[repr(C)]
pub(crate) struct Zone {
    pub(crate) index: Index,
    /// The next of the far zones, each of which lies at the front of its first segment.
    next: [Option<NonNull<Zone>>; HAS_ZONES as usize],
}

impl Zone {
    pub(crate) const fn new(index: Index, next: Option<NonNull<Zone>>) -> Self {
        Zone { index, next: [next; _] }
    }

    #[inline(always)]
    pub(crate) fn next(&self) -> Option<NonNull<Zone>> {
        *self.next.first()?
    }

    pub(crate) fn set_next(&mut self, next: Option<NonNull<Zone>>) {
        self.next = [next; _];
    }

    #[inline]
    pub(crate) fn is_alone(&self) -> bool {
        self.next().is_none()
    }

    /// This zone's index and those of the zones after it.
    #[inline]
    pub(crate) fn indexes(&self) -> impl Iterator<Item = &Index> {
        // SAFETY: a far zone lives in a region of the heap, and is borrowed along with the heap.
        let next = |zone: &&Zone| zone.next().map(|next| unsafe { next.as_ref() });
        iter::successors(Some(self), next).map(|zone| &zone.index)
    }

    /// The zone after this one.
    #[inline]
    pub(super) fn next_mut(&mut self) -> Option<&mut Zone> {
        // SAFETY: a far zone lives in a region of the heap, and is borrowed along with the heap.
        self.next().map(|mut next| unsafe { next.as_mut() })
    }

    /// The index of the zone with this `number`, or else of the last.
    #[inline(always)]
    pub(super) fn nth(&self, number: usize) -> &Index {
        if self.is_alone() {
            &self.index
        } else {
            self.indexes().take(number + 1).last().unwrap_or(&self.index)
        }
    }

    /// The index that reaches `address`, or else the last one.
    #[inline]
    pub(crate) fn index_for(&mut self, address: usize) -> &mut Index {
        if self.is_alone() {
            return &mut self.index;
        }
        core::hint::cold_path();
        let mut zone = self;
        while let Some(mut next) = zone.next().filter(|_| !zone.index.base.reaches(address)) {
            // SAFETY: a far zone lives in a region of the heap, and is borrowed along with the heap.
            zone = unsafe { next.as_mut() };
        }
        &mut zone.index
    }

    /// The middle of the zone that holds `address`, and the bytes from `address` to that zone's end.
    /// `self` is the home zone.
    pub(crate) fn tile(&self, address: usize) -> (usize, usize) {
        let home = self.index.base.middle();
        if !HAS_ZONES {
            return (home, usize::MAX);
        }
        let into_tile = (address.wrapping_sub(home) as u64).wrapping_add(REACH) % (2 * REACH);
        (
            (address as u64).wrapping_sub(into_tile).wrapping_add(REACH) as usize,
            (2 * REACH - into_tile) as usize,
        )
    }
}
