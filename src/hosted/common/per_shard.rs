//! A table with a value for each shard. Most processes use few shards, so the room for the others is mapped on demand.

use crate::os::memory;
use crate::support::sync::AtomicUsize;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

/// The shards that every allocator has room for. Each needs chunks of its own, and a 32-bit address space holds few.
pub(crate) const FEW_SHARDS: usize = if usize::BITS > 32 { 8 } else { 4 };
/// The most shards. A slab's tag has one byte for its shard.
pub(crate) const MAX_SHARDS: usize = if usize::BITS > 32 { 256 } else { FEW_SHARDS };

type Rest<T> = [T; MAX_SHARDS - FEW_SHARDS];

/// All zeros is a table of values that are all zeros, which must be valid for `T`. There is no other way to make one.
#[repr(C)]
pub(crate) struct PerShard<T> {
    /// The address of the values after the first few, or zero. Acquire and release: their mapping comes before their use.
    rest: AtomicUsize,
    first: [T; FEW_SHARDS],
}

impl<T> PerShard<T> {
    /// `shard` is one of the first few, or [`make_room`](Self::make_room) has succeeded.
    #[inline(always)]
    pub(crate) fn get(&self, shard: usize) -> &T {
        self.first.get(shard).unwrap_or_else(|| self.get_from_rest(shard))
    }

    #[inline(never)]
    fn get_from_rest(&self, shard: usize) -> &T {
        // SAFETY: the address is zero or that of a mapping which lasts as long as the table. Zeros are a valid `T`.
        let rest = unsafe { ptr::with_exposed_provenance::<Rest<T>>(self.rest.load(Acquire)).as_ref() };
        debug_assert!(rest.is_some() && shard < MAX_SHARDS);
        rest.and_then(|rest| rest.get(shard - FEW_SHARDS)).unwrap_or(&self.first[0])
    }

    /// Maps the room for all shards if that is missing, and tells whether it is there.
    pub(crate) fn make_room(&self) -> bool {
        if self.rest.load(Acquire) != 0 {
            return true;
        }
        let Some(new) = memory::map_metadata(size_of::<Rest<T>>()) else { return false };
        if self.rest.compare_exchange(0, new.start, AcqRel, Acquire).is_err() {
            // SAFETY: another thread was first, so nobody knows of this mapping.
            unsafe { memory::unmap(new) };
        }
        true
    }

    /// The bytes that were mapped on demand.
    pub(crate) fn mapping(&self) -> Option<Range<usize>> {
        Some(self.rest.load(Acquire))
            .filter(|&start| start != 0)
            .map(|start| start..start + size_of::<Rest<T>>())
    }

    /// # Safety
    /// Nobody uses the table afterwards.
    pub(crate) unsafe fn dismantle(&self) {
        // SAFETY: the caller guarantees that the values are not used again.
        self.mapping().map(|bytes| unsafe { memory::unmap_metadata(bytes.start, bytes.len()) });
    }
}
