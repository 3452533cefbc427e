//! The slabs that have free blocks, in a bin for each class and shard.
//!
//! A thread takes blocks from its own shard, so threads seldom share a lock or a cache line. A slab stays
//! in the shard that made it, whoever frees its blocks, and any thread can take a shard's surplus.

use super::slab::{Slab, Slot};
use crate::hosted::common::budget::Budget;
use crate::hosted::common::hardened::POISONS_FREE_PAGES;
use crate::hosted::common::size_class::{COUNT, Class, PAGE};
use crate::hosted::pages::chunk::{Chunk, Tag};
use crate::hosted::pages::page_heap::PageHeap;
use crate::os::Mutex;
use crate::support::hardened::Room;
use crate::support::misuse::Misuse;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(super) const SHARDS: usize = 16;
/// The free bytes of one class that a shard with threads keeps for them.
const RESERVE: usize = 128 << 10;
/// The largest class whose blocks leave none of the system's pages untouched for long.
const MAX_DENSE: usize = 4096;

pub(crate) struct Ring {
    /// The slab to take from next. One that gains a free block goes last, and gathers more on its way.
    pub(crate) head: Option<Slab>,
    /// The bin's slabs, full ones too.
    pub(crate) slabs: usize,
}

#[repr(align(32))]
pub(crate) struct Bin {
    pub(crate) ring: Mutex<Ring>,
    /// The ring's free blocks. Relaxed: it is written under the lock, and is a hint without it.
    pub(crate) free: AtomicUsize,
}

impl Bin {
    /// Fills `slots` from the end. Gives the slots left over, and whether the last blocks are zero.
    #[inline]
    fn take(&self, ring: &mut Ring, class: Class, slots: &[Slot]) -> (usize, bool) {
        let (mut left, mut is_zero) = (slots.len(), false);
        while let Some(slab) = ring.head.filter(|_| left > 0) {
            (left, is_zero) = slab.take(class, &slots[..left]);
            if slab.free_count() == 0 {
                slab.unlink(&mut ring.head);
            }
        }
        self.free.store(self.free.load(Relaxed) - (slots.len() - left), Relaxed);
        (left, is_zero)
    }
}

/// All zeros is a value with no slabs and no threads.
#[repr(C, align(64))]
pub(crate) struct Bins {
    /// The highest shard that a thread ever had. It and `threads` are relaxed: they are written under the
    /// lock of the list of caches, and are hints without it.
    last: AtomicUsize,
    threads: [AtomicUsize; SHARDS],
    shards: Shards,
}

#[repr(align(64))]
struct Shards([[Bin; COUNT]; SHARDS]);

impl Bins {
    #[inline]
    pub(crate) fn bin(&self, shard: usize, class: Class) -> &Bin {
        &self.shards.0[shard % SHARDS][class.index()]
    }

    /// The shards that may have slabs.
    pub(crate) fn in_use(&self) -> core::ops::RangeInclusive<usize> {
        0..=self.last.load(Relaxed)
    }

    /// Gives a new thread the shard with the fewest.
    pub(crate) fn join(&self) -> usize {
        let shard = (0..SHARDS).min_by_key(|&shard| self.threads[shard].load(Relaxed)).unwrap_or(0);
        self.threads[shard].fetch_add(1, Relaxed);
        self.last.fetch_max(shard, Relaxed);
        shard
    }

    pub(crate) fn leave(&self, shard: usize) {
        self.threads[shard % SHARDS].fetch_sub(1, Relaxed);
    }

    /// Fills the end of `slots` with blocks, lowest address last. Gives the slots left over, which is all
    /// of them when memory has run out, and whether a single block is known to be zero.
    #[inline]
    pub(crate) fn take(
        &self,
        shard: usize,
        class: Class,
        slots: &[Slot],
        pages: &PageHeap,
        budget: &Budget,
    ) -> (usize, bool) {
        let take_from = |shard: usize| {
            let bin = self.bin(shard, class);
            let has_blocks = bin.free.load(Relaxed) > 0;
            has_blocks
                .then(|| bin.take(&mut bin.ring.lock(), class, slots))
                .filter(|&(left, _)| left < slots.len())
        };
        let has_surplus = |&other: &usize| {
            let free = self.bin(other, class).free.load(Relaxed);
            free * class.size() > RESERVE.max(4 * class.size()) || self.threads[other].load(Relaxed) == 0
        };
        take_from(shard)
            .or_else(|| self.in_use().filter(has_surplus).find_map(take_from))
            .or_else(|| self.take_from_new_slab(shard, class, slots, pages, budget))
            .or_else(|| self.in_use().find_map(take_from))
            .unwrap_or((slots.len(), false))
    }

    fn take_from_new_slab(
        &self,
        shard: usize,
        class: Class,
        slots: &[Slot],
        pages: &PageHeap,
        budget: &Budget,
    ) -> Option<(usize, bool)> {
        // Under the bin's lock, so that whoever holds every lock finds no page on its way between the two.
        let bin = self.bin(shard, class);
        let mut ring = bin.ring.lock();
        let run = pages.take(class.pages(), class.page_align(), budget)?;
        let chunk_len = pages.chunk_map.len_around(run.bytes.start)?;
        // SAFETY: the run is ours.
        unsafe { Room::over(run.bytes.clone()) }.poison();
        let is_zero = run.dirty.is_empty() && !POISONS_FREE_PAGES;
        let is_dense = class.size() <= MAX_DENSE && ring.slabs > 0;
        let tag = |back: usize| Tag::slab(class, shard, is_dense, back);
        // SAFETY: the run is ours, and the bin's lock is held.
        let slab = unsafe { Slab::create(run.bytes.start, chunk_len, class, is_zero, tag) };
        slab.link(&mut ring.head);
        // First, or it could stay in the ring with no live block whose return would free it.
        (ring.head, ring.slabs) = (Some(slab), ring.slabs + 1);
        bin.free.store(bin.free.load(Relaxed) + class.blocks(), Relaxed);
        Some(bin.take(&mut ring, class, slots))
    }

    /// Gives blocks back to their slabs, and empty slabs to the page heap. Tells how often the slab
    /// changed from one block to the next. The slots are spoilt.
    ///
    /// # Safety
    /// The slots hold blocks of `class` from these shards, which nobody uses. In a hardened build they are
    /// full of poison.
    #[inline]
    pub(crate) unsafe fn give(
        &self,
        class: Class,
        mut slots: &[Slot],
        pages: &PageHeap,
        budget: &Budget,
    ) -> usize {
        let (blocks, mut changes) = (class.blocks(), 0);
        // Each round serves one shard, and keeps the other shards' blocks for the next.
        while let Some(first) = slots.first().map(|slot| slot.load(Relaxed)) {
            // SAFETY: a live block is in a chunk.
            let tag = unsafe { Chunk::around(first) }.tag(Chunk::page_of(first));
            if tag.class() != Some(class) {
                misplaced(first, class, tag);
            }
            let (bin, mut kept, mut rest) = (self.bin(tag.shard(), class), 0, slots);
            let (mut ring, mut free) = (bin.ring.lock(), bin.free.load(Relaxed));
            while let Some(address) = rest.first().map(|slot| slot.load(Relaxed)) {
                // SAFETY: as above.
                let (chunk, page) = (unsafe { Chunk::around(address) }, Chunk::page_of(address));
                let own = chunk.tag(page);
                if !own.is_of(class, tag.shard()) {
                    slots[kept].store(address, Relaxed);
                    (kept, rest) = (kept + 1, &rest[1..]);
                    continue;
                }
                // SAFETY: the tag leads to a slab of the bin whose lock is held.
                let slab = unsafe { Slab::at(chunk, page - own.back()) };
                if slab.free_count() == 0 {
                    slab.link(&mut ring.head);
                }
                let given = slab.give(class, rest);
                (changes, free, rest) = (changes + 1, free + given, &rest[given..]);
                if slab.free_count() == blocks {
                    slab.unlink(&mut ring.head);
                    slab.dissolve(class);
                    // SAFETY: the slab is a run with no live block, and is in no bin.
                    unsafe { pages.give(slab.start(), budget) };
                    (ring.slabs, free) = (ring.slabs - 1, free - blocks);
                }
            }
            bin.free.store(free, Relaxed);
            slots = &slots[..kept];
        }
        changes
    }

    /// Checks that a block of `class` that is not free in its slab starts at `address`.
    ///
    /// # Safety
    /// `address` is in a chunk, and `tag`, of that class, was just read from its page.
    pub(crate) unsafe fn expect_taken(
        &self,
        address: usize,
        class: Class,
        tag: Tag,
        claimed: Option<usize>,
    ) -> Result<(), Misuse> {
        let _ring = self.bin(tag.shard(), class).ring.lock();
        // SAFETY: the caller's promise.
        let (chunk, page) = (unsafe { Chunk::around(address) }, Chunk::page_of(address));
        if chunk.tag(page) != tag {
            return Err(Misuse::double_free(address, claimed));
        }
        // SAFETY: the tag leads to a slab of the bin whose lock is held.
        let slab = unsafe { Slab::at(chunk, page - tag.back()) };
        let block = slab.block_at(class, address).ok_or(Misuse::foreign(address, claimed))?;
        if slab.is_free(class, block) { Err(Misuse::double_free(address, claimed)) } else { Ok(()) }
    }
}

/// Reports a block that was freed as one of `class`, in a page with another `tag`.
#[cold]
fn misplaced(address: usize, class: Class, tag: Tag) -> ! {
    match tag.class().map(Class::size).or(tag.run_pages().map(|pages| pages * PAGE)) {
        Some(size) => Misuse::wrong_size(address, class.size(), size).abort(),
        None => Misuse::double_free(address, None).abort(),
    }
}
