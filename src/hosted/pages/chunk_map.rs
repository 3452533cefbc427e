//! Which addresses lie in a chunk. Reading takes no lock.
//!
//! A leaf has one byte for each place in 64 GiB where a chunk could be: its length in MiB. The leaves are listed
//! in address order, so addresses may have any width. Nearly every process has one leaf, or two.

use super::chunk::{CHUNK, Chunk};
use crate::os::memory;
use crate::support::sync::{SyncWord, Watch};
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::{iter, ptr};

const LEAF: usize = 2048;
const UNIT: usize = 1 << 20;
/// A chunk was here, and was unmapped.
const GONE: u8 = u8::MAX;

struct Leaf {
    /// The number of the first place that it tells of.
    first: usize,
    next: LeafPointer,
    watch: Watch,
    lengths: [AtomicU8; LEAF],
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

/// All zeros is an empty map. One thread at a time writes to it. It has a cache line to itself.
#[repr(align(64))]
pub(crate) struct ChunkMap(LeafPointer);

impl ChunkMap {
    fn leaves(&self) -> impl Iterator<Item = &Leaf> {
        iter::successors(self.0.get(), |leaf| leaf.next.get())
    }

    /// Entries are relaxed. That of a live block was set before the block was given out. One that is
    /// changing never covers another live block, whether the old or the new value is read.
    fn entry(&self, address: usize) -> Option<&AtomicU8> {
        self.leaves().find_map(|leaf| leaf.lengths.get((address / CHUNK).wrapping_sub(leaf.first)))
    }

    /// The length of the chunk that `address` lies in.
    #[inline]
    pub(crate) fn len_around(&self, address: usize) -> Option<usize> {
        let units = Some(self.entry(address)?.load(Relaxed)).filter(|&units| units != GONE)?;
        Some(usize::from(units) * UNIT).filter(|&len| address % CHUNK < len)
    }

    pub(crate) fn was_chunk(&self, address: usize) -> bool {
        self.entry(address).is_some_and(|entry| entry.load(Relaxed) == GONE)
    }

    /// Enters a chunk, unless there is no memory for the entry.
    pub(crate) fn insert(&self, start: usize, len: usize) -> Option<()> {
        if self.entry(start).is_none() {
            let first = start / CHUNK / LEAF * LEAF;
            let pointer =
                self.leaves().take_while(|leaf| leaf.first < first).last().map_or(&self.0, |leaf| &leaf.next);
            let address = memory::map_metadata(size_of::<Leaf>())?.start;
            // SAFETY: the mapping is new, and zeros are a valid leaf.
            let leaf = unsafe { &mut *ptr::with_exposed_provenance_mut::<Leaf>(address) };
            leaf.first = first;
            // Relaxed: the next store publishes it, and the writers' lock orders the earlier leaves before that.
            leaf.next.0.store(pointer.0.load(Relaxed), Relaxed);
            leaf.watch.write();
            // Release: see `LeafPointer::get`.
            pointer.0.store(address, Release);
        }
        self.entry(start).map(|entry| entry.store((len / UNIT) as u8, Relaxed))
    }

    /// It must come before the unmapping, after which the addresses may be another block's. The system
    /// orders this store before the call that maps them again.
    pub(crate) fn remove(&self, start: usize) {
        self.entry(start).inspect(|entry| entry.store(GONE, Relaxed));
    }

    /// The chunks from `address` up.
    ///
    /// # Safety
    /// No chunk is unmapped while the iterator or a handle from it is used.
    pub(crate) unsafe fn chunks_from(&self, address: usize) -> impl Iterator<Item = Chunk> {
        let first = address.div_ceil(CHUNK);
        let entries = self
            .leaves()
            .flat_map(move |leaf| (leaf.first..).zip(&leaf.lengths).skip(first.saturating_sub(leaf.first)));
        let live = entries.filter(|(_, entry)| !matches!(entry.load(Relaxed), 0 | GONE));
        // SAFETY: the caller's promise.
        live.map(|(place, _)| unsafe { Chunk::around(place * CHUNK) })
    }

    /// Unmaps the leaves.
    ///
    /// # Safety
    /// Nobody else uses the map, now or later.
    pub(crate) unsafe fn dismantle(&self) {
        let mut address = self.0.0.load(Relaxed);
        while address != 0 {
            // SAFETY: the caller's promise. Each leaf is read before it goes.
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
        let chunk_map = ChunkMap(LeafPointer(SyncWord::new(0)));
        let mut starts = [usize::MAX / 2, 3 * CHUNK, usize::MAX - CHUNK, usize::MAX / 100]
            .map(|start| start & !(CHUNK - 1));
        starts.iter().for_each(|&start| chunk_map.insert(start, 2 * UNIT).unwrap());
        for start in starts {
            assert_eq!(
                [start + UNIT, start + 2 * UNIT].map(|inside| chunk_map.len_around(inside)),
                [Some(2 * UNIT), None]
            );
        }
        starts.sort_unstable();
        // SAFETY: only the handles' addresses are used, and the chunk map is not used afterwards.
        unsafe {
            assert!(chunk_map.chunks_from(starts[0] + 1).map(Chunk::start).eq(starts[1..].iter().copied()));
            chunk_map.dismantle();
        }
    }
}
