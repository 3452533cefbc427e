//! Which addresses lie in a chunk. Reading takes no lock.
//!
//! A two-level table has one byte for each place where a chunk could be: its length in MiB.

use super::chunk::{CHUNK, Chunk};
use crate::lock::sync::{Watch, Word};
use crate::os::memory;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicUsize};

/// Systems map nothing higher unless they are asked to.
const ADDRESS_BITS: u32 = if usize::BITS == 32 { 32 } else { 48 };
const LEAF: usize = 4096;
const LEAVES: usize = (1usize << (ADDRESS_BITS - CHUNK.ilog2())).div_ceil(LEAF);
const UNIT: usize = 1 << 20;
/// A chunk was here, and was unmapped.
const GONE: u8 = u8::MAX;

struct Leaf {
    lengths: [AtomicU8; LEAF],
    watch: Watch,
}

/// All zeros is an empty atlas. One thread at a time writes to it.
pub(super) struct Atlas {
    /// No leaf lies this far from the first or the last. Relaxed: only the writer's lock holder reads them.
    reach: [AtomicUsize; 2],
    leaves: [Word; LEAVES],
}

impl Atlas {
    fn leaf(&self, number: usize) -> Option<&Leaf> {
        // Acquire: the leaf was mapped before it was published.
        let leaf = ptr::with_exposed_provenance::<Leaf>(self.leaves.get(number)?.load(Acquire));
        // SAFETY: a leaf is never unmapped, and zeros are a valid one.
        unsafe { leaf.as_ref() }.inspect(|leaf| leaf.watch.read())
    }

    /// Entries are relaxed. That of a live block was set before the block was given out. One that is
    /// changing never covers another live block, whether the old or the new value is read.
    fn entry(&self, address: usize) -> Option<&AtomicU8> {
        Some(&self.leaf(address / CHUNK / LEAF)?.lengths[address / CHUNK % LEAF])
    }

    /// The length of the chunk that `address` lies in.
    #[inline]
    pub(super) fn len_around(&self, address: usize) -> Option<usize> {
        let units = Some(self.entry(address)?.load(Relaxed)).filter(|&units| units != GONE)?;
        Some(usize::from(units) * UNIT).filter(|&len| address % CHUNK < len)
    }

    pub(super) fn was_chunk(&self, address: usize) -> bool {
        self.entry(address).is_some_and(|entry| entry.load(Relaxed) == GONE)
    }

    /// Enters a chunk, unless there is no memory for the entry.
    pub(super) fn insert(&self, start: usize, len: usize) -> Option<()> {
        if self.entry(start).is_none() {
            let number = start / CHUNK / LEAF;
            let slot = self.leaves.get(number)?;
            self.reach[0].fetch_max(number + 1, Relaxed);
            self.reach[1].fetch_max(LEAVES - number, Relaxed);
            let leaf = memory::map_records(size_of::<Leaf>())?.start;
            // SAFETY: the mapping is new, and zeros are a valid leaf.
            unsafe { (*ptr::with_exposed_provenance::<Leaf>(leaf)).watch.write() };
            // Release: see `leaf`.
            slot.store(leaf, Release);
        }
        self.entry(start).map(|entry| entry.store((len / UNIT) as u8, Relaxed))
    }

    /// It must come before the unmapping, after which the addresses may be another block's. The system
    /// orders this store before the call that maps them again.
    pub(super) fn remove(&self, start: usize) {
        self.entry(start).inspect(|entry| entry.store(GONE, Relaxed));
    }

    /// The chunks from `address` up.
    ///
    /// # Safety
    /// No chunk is unmapped while the iterator or a handle from it is used.
    pub(super) unsafe fn chunks_from(&self, address: usize) -> impl Iterator<Item = Chunk> {
        let first = address.div_ceil(CHUNK);
        let numbers = (first / LEAF).max(LEAVES - self.reach[1].load(Relaxed))..self.reach[0].load(Relaxed);
        let leaves = numbers.filter_map(|number| Some((number * LEAF, self.leaf(number)?)));
        let entries =
            leaves.flat_map(move |(base, leaf)| (base..).zip(&leaf.lengths).skip(first.saturating_sub(base)));
        let live = entries.filter(|(_, entry)| !matches!(entry.load(Relaxed), 0 | GONE));
        // SAFETY: the caller's promise.
        live.map(|(place, _)| unsafe { Chunk::around(place * CHUNK) })
    }
}
