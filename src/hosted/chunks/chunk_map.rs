//! Which addresses lie in a chunk. Reading takes no lock.
//!
//! A leaf has an entry for each place in 16 GiB where a chunk could be: its mapped length and its shard. The leaves are
//! in a list, so addresses may have any width. Nearly every process has one leaf, or two.

use super::chunk::{CHUNK, MIN_PAGE};
use crate::os::memory;
use crate::support::sync::{AtomicU32, AtomicUsize, SyncWord, Watch};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::{iter, ptr};

/// The entries of a leaf, which then fits in a page.
const LEAF: usize = 512;
/// A chunk was here, and was unmapped.
const GONE: u32 = 1;

struct Leaf {
    /// The address of the first chunk that it covers, divided by [`CHUNK`].
    first: usize,
    next: LeafPointer,
    watch: Watch,
    /// The sum of a length, which is whole pages or zero, and a shard.
    entries: [AtomicU32; LEAF],
}

/// The address of a leaf, or zero.
struct LeafPointer(SyncWord);

impl LeafPointer {
    fn get(&self) -> Option<&Leaf> {
        // Acquire: the leaf was made before it was published.
        let leaf = ptr::with_exposed_provenance::<Leaf>(self.0.load(Acquire));
        // SAFETY: a leaf stays mapped for as long as its chunk map is used.
        unsafe { leaf.as_ref() }.inspect(|leaf| leaf.watch.read())
    }
}

/// All zeros is an empty map. It has a cache line to itself.
///
/// Invariants: a chunk has an entry from before its first block is given out until just before it is unmapped. A place
/// has one chunk at a time. Leaves are only ever added.
#[repr(align(64))]
pub(crate) struct ChunkMap {
    first: LeafPointer,
    /// Relaxed: it is a hint.
    chunks: AtomicUsize,
}

impl ChunkMap {
    /// Entries are relaxed. That of a live block was set before the block was given out. One that is
    /// changing never covers another live block, whether the old or the new value is read.
    fn entry(&self, address: usize) -> Option<&AtomicU32> {
        let mut leaves = iter::successors(self.first.get(), |leaf| leaf.next.get());
        leaves.find_map(|leaf| leaf.entries.get((address / CHUNK).wrapping_sub(leaf.first)))
    }

    /// The length and the shard of the chunk that `address` lies in.
    #[inline]
    pub(crate) fn find(&self, address: usize) -> Option<(usize, usize)> {
        let entry = self.entry(address)?.load(Relaxed) as usize;
        let (len, shard) = (entry / MIN_PAGE * MIN_PAGE, entry % MIN_PAGE);
        (address % CHUNK < len).then_some((len, shard))
    }

    pub(crate) fn was_chunk(&self, address: usize) -> bool {
        self.entry(address).is_some_and(|entry| entry.load(Relaxed) == GONE)
    }

    /// How many chunks there are.
    pub(crate) fn count(&self) -> usize {
        self.chunks.load(Relaxed)
    }

    /// Enters a chunk, or its new length, unless there is no memory for the entry.
    pub(super) fn insert(&self, start: usize, len: usize, shard: usize) -> Option<()> {
        debug_assert!(start.is_multiple_of(CHUNK) && self.find(start).is_none_or(|old| old.1 == shard));
        let entry = self.entry(start).or_else(|| self.add_leaf(start))?;
        if entry.swap((len + shard) as u32, Relaxed) <= GONE {
            self.chunks.fetch_add(1, Relaxed);
        }
        Some(())
    }

    /// Adds the leaf for `start`, unless another thread does so first, and gives the entry.
    #[cold]
    fn add_leaf(&self, start: usize) -> Option<&AtomicU32> {
        let address = memory::map_metadata(size_of::<Leaf>())?.start;
        loop {
            // Acquire: the new leaf passes the earlier ones on to its readers. The search sees at least those.
            let next = self.first.0.load(Acquire);
            if let Some(entry) = self.entry(start) {
                // SAFETY: the new leaf was never published.
                unsafe { memory::unmap_metadata(address, size_of::<Leaf>()) };
                return Some(entry);
            }
            // SAFETY: the mapping is not yet published, and zeros are a valid leaf.
            let leaf = unsafe { &mut *ptr::with_exposed_provenance_mut::<Leaf>(address) };
            leaf.first = start / CHUNK / LEAF * LEAF;
            leaf.next.0.store(next, Relaxed);
            leaf.watch.write();
            // Release: whoever finds the leaf sees its contents.
            if self.first.0.compare_exchange(next, address, Release, Relaxed).is_ok() {
                return self.entry(start);
            }
        }
    }

    /// It must come before the unmapping, after which the addresses may be another block's. The system
    /// orders this store before the call that maps them again.
    pub(super) fn remove(&self, start: usize) {
        debug_assert!(self.find(start).is_some());
        self.entry(start).inspect(|entry| entry.store(GONE, Relaxed));
        self.chunks.fetch_sub(1, Relaxed);
    }

    /// Unmaps the leaves.
    ///
    /// # Safety
    /// Nobody else uses the map, now or later.
    pub(crate) unsafe fn dismantle(&self) {
        let mut address = self.first.0.load(Relaxed);
        while address != 0 {
            // SAFETY: the caller guarantees that nobody else uses the leaves. Each is read before it is unmapped.
            unsafe {
                let next = (*ptr::with_exposed_provenance::<Leaf>(address)).next.0.load(Relaxed);
                memory::unmap_metadata(core::mem::replace(&mut address, next), size_of::<Leaf>());
            }
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_may_lie_at_any_address() {
        let chunk_map = ChunkMap { first: LeafPointer(SyncWord::new(0)), chunks: AtomicUsize::new(0) };
        let starts = [usize::MAX / 2, 3 * CHUNK, usize::MAX - CHUNK, usize::MAX / 100]
            .map(|start| start & !(CHUNK - 1));
        starts.iter().for_each(|&start| chunk_map.insert(start, 1 << 17, 5).unwrap());
        for start in starts {
            let found = [(1 << 17) - 1, 1 << 17].map(|offset| chunk_map.find(start + offset));
            assert_eq!(found, [Some((1 << 17, 5)), None]);
            chunk_map.remove(start);
            assert!(chunk_map.find(start).is_none() && chunk_map.was_chunk(start));
        }
        // SAFETY: the chunk map is not used afterwards.
        unsafe { chunk_map.dismantle() };
    }
}
