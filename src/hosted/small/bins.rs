//! The slabs that have free blocks, in a bin for each small class and shard.
//!
//! A thread takes blocks from its own shard, so threads seldom share a lock or a cache line. A slab stays
//! in the bin that made it, whoever frees its blocks, and any thread can take what a bin has to spare.

use super::slab::{Cut, Slab};
use crate::hosted::arena::block::span_for;
use crate::hosted::arena::heap::{Arena, Terms};
use crate::hosted::arena::homes::Home;
use crate::hosted::arena::shape::Shape;
use crate::hosted::arena::shards::Source;
use crate::hosted::chunks::chunk::{Chunk, SLAB, Tag};
use crate::hosted::common::grant::{Attempt, Order, Slot};
use crate::hosted::common::per_shard::PerShard;
use crate::hosted::common::size_class::{Class, Label, SMALL_COUNT};
use crate::os::Mutex;
use crate::support::misuse::Misuse;
use crate::support::sync::{AtomicBool, AtomicU32, AtomicUsize};
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

/// A class is busy, and gets slabs, once an arena has this many of its blocks, or as many as fill a slab. Until
/// then most of a slab would be unused.
const BUSY: usize = 64;

/// Invariants, whenever its lock is not held: the ring has just those of the bin's whole slabs that have both a free
/// block and one that is not, and the bin's `free` is the sum of their free blocks.
pub(crate) struct Ring {
    /// The slab to take from next. One that gains a free block goes last, and gathers more on its way.
    pub(crate) head: Option<Slab>,
    /// The bin's slabs, full ones too.
    pub(crate) slabs: usize,
    /// The fewest free blocks in the purge controller's current period.
    pub(super) fewest: usize,
    /// The free blocks when the slabs were last visited, or the fewest since.
    pub(super) scanned: usize,
}

#[repr(align(64))]
pub(crate) struct Bin {
    pub(crate) ring: Mutex<Ring>,
    /// The ring's free blocks. Relaxed: it is written under the lock, and is a hint without it.
    pub(crate) free: AtomicUsize,
    /// The logarithm of how many refills like the last the slabs have given out, rounded up. That is the window of the
    /// moving average behind the estimate of rounding. Relaxed: a stale value only makes that estimate less exact.
    pub(crate) window_bits: AtomicU32,
    /// Whether the class has been busy in this period. Relaxed: it is written under the lock, and is a hint without it.
    pub(super) is_busy: AtomicBool,
}

#[cfg(not(loom))]
const _: () = assert!(size_of::<Bin>() == 64);

impl Bin {
    /// Notes that a refill has taken `count` blocks, from the slabs or from an arena.
    #[inline]
    fn count_refill(&self, ring: &Ring, cut: Cut, count: usize) {
        let given_out = ring.slabs * cut.blocks() - self.free.load(Relaxed);
        self.window_bits.store((2 * given_out + 1).ilog2().saturating_sub((count | 1).ilog2()), Relaxed);
    }

    /// Whether the count of free blocks could be that of `ring`, whose lock this thread has.
    pub(super) fn agrees_with(&self, ring: &Ring, cut: Cut) -> bool {
        let free = self.free.load(Relaxed);
        self.ring.is_ours() && (free == 0) == ring.head.is_none() && free <= ring.slabs * cut.blocks()
    }

    /// Notes that `count` free blocks have left the ring.
    #[inline]
    pub(super) fn count_taken(&self, ring: &mut Ring, count: usize) {
        let free = self.free.load(Relaxed) - count;
        self.free.store(free, Relaxed);
        (ring.fewest, ring.scanned) = (ring.fewest.min(free), ring.scanned.min(free));
    }

    /// Puts a new slab first in the ring, and blocks must then be taken. Otherwise it could stay there with no live block
    /// whose return would free it.
    pub(super) fn add(&self, ring: &mut Ring, cut: Cut, slab: Slab) {
        slab.link(&mut ring.head);
        (ring.head, ring.slabs) = (Some(slab), ring.slabs + 1);
        self.free.store(self.free.load(Relaxed) + cut.blocks(), Relaxed);
    }

    /// Fills `slots` from the end, and gives the slots left over.
    #[inline]
    pub(super) fn take(&self, ring: &mut Ring, cut: Cut, slots: &[Slot]) -> usize {
        let mut left = slots.len();
        // The first slab gives whatever is asked for, and the others whole rows.
        let mut odd = 0;
        while let Some(slab) = ring.head.filter(|_| left > odd) {
            left = odd + slab.take(cut, &slots[odd..left]);
            odd = left & (cut.row() - 1);
            if slab.free_count() == 0 {
                slab.unlink(&mut ring.head);
            }
        }
        self.count_taken(ring, slots.len() - left);
        debug_assert!(self.agrees_with(ring, cut));
        self.count_refill(ring, cut, slots.len() - left);
        left
    }
}

/// All zeros is a value with no slabs.
pub(crate) struct Bins(pub(crate) PerShard<[Bin; SMALL_COUNT - 1]>);

impl Bins {
    /// `class` is small.
    #[inline]
    pub(crate) fn bin(&self, shard: usize, class: Class) -> &Bin {
        &self.0.get(shard)[(class.index() - 1) % (SMALL_COUNT - 1)]
    }

    /// Fills the end of `slots` from the slabs of `shard`, and gives the slots left over, unless it has no block.
    #[inline]
    pub(crate) fn take_from(&self, shard: usize, class: Class, slots: &[Slot]) -> Option<usize> {
        let bin = self.bin(shard, class);
        let has_blocks = bin.free.load(Relaxed) > 0;
        has_blocks
            .then(|| bin.take(&mut bin.ring.lock(), Cut::of(class), slots))
            .filter(|&left| left < slots.len())
    }

    /// Fills the end of `slots` with blocks of the small `class` at `align`, and gives the slots left over. That is all
    /// of them when memory has run out.
    #[inline]
    pub(crate) fn take(
        &self,
        home: Home,
        (class, align): (Class, usize),
        slots: &[Slot],
        source: Source,
    ) -> usize {
        self.take_from(home.shard(), class, slots)
            .unwrap_or_else(|| self.take_more(home, (class, align), slots, source))
    }

    /// Turns to the call's own arena, then to other shards' slabs and arenas, and only then has an arena grow.
    #[inline(never)]
    fn take_more(&self, home: Home, (class, align): (Class, usize), slots: &[Slot], source: Source) -> usize {
        let (Source { arenas, budget }, bin, cut) = (source, self.bin(home.shard(), class), Cut::of(class));
        let order = Order { size: cut.size(), align, class: Some(class), room: 0 };
        let (is_busy, has_split, left) =
            (bin.is_busy.load(Relaxed), Cell::new(false), Cell::new(slots.len()));
        // Both locks are held, so that whoever holds every lock finds no slab on its way between arena and bin.
        let cut_from = |ring: &mut Ring, arena: &mut Arena, terms: Terms| {
            if !is_busy {
                // At most one row plus a sixteenth of the class's blocks, so a rare class strands few in caches.
                let blocks = arena.census.with_header(Label::of(Some(class)));
                let unwanted = slots.len().saturating_sub(cut.row() + blocks / 16);
                left.set(unwanted + arena.take_many(order, &slots[unwanted..], terms));
                bin.is_busy.store(blocks >= BUSY.min(cut.blocks()), Relaxed);
            } else if let Some(start) = arena.take_slab(terms) {
                // SAFETY: the span is new, and the bin's lock is held.
                bin.add(ring, cut, unsafe { Slab::create(arena, start, class, home.shard()) });
                left.set(bin.take(ring, cut, slots));
                return true;
            } else if has_split.get() || arena.spare() > arena.reserve() {
                left.set(arena.take_many(order, slots, terms));
            }
            bin.count_refill(ring, cut, slots.len() - left.get());
            left.get() < slots.len()
        };
        let mut ring = bin.ring.lock();
        if arenas.try_at_home(home, budget, |arena, terms| cut_from(&mut ring, arena, terms)) {
            return left.get();
        }
        drop(ring);
        let can_spare = |&other: &usize| {
            let has_surplus = || cut.surplus(self.bin(other, class).free.load(Relaxed), 0) > 0;
            arenas.homes.threads_of(other) == 0 || (has_surplus() && arenas.may_borrow(home, other))
        };
        if let Some(left) = arenas
            .neighbours(home, home.shard())
            .filter(can_spare)
            .find_map(|it| self.take_from(it, class, slots))
        {
            return left;
        }
        // From here on the arena's lock comes first, so the bin's is only tried. Without it, the call gets no batch.
        let work = &mut |arena: &mut Arena, terms: Terms| {
            bin.ring.try_lock().is_none_or(|mut ring| cut_from(&mut ring, arena, terms))
        };
        if !arenas.borrow(home, false, budget, work) {
            has_split.set(self.split_for(home, span_for(cut.size()), source));
            let shape = |grain: usize| if is_busy { Shape::SLAB } else { Shape::of(order, grain) };
            arenas.grow_for((home, Attempt::First, budget), &shape, work);
        }
        left.get()
    }

    /// Gives back those of the blocks that lie in whole slabs, and empty slabs to their arenas. Moves the other blocks
    /// to the front of `slots`. Tells how many those are.
    ///
    /// # Safety
    /// The slots hold blocks of the small `class` from these arenas, which nobody uses.
    #[inline]
    pub(crate) unsafe fn give(&self, class: Class, slots: &[Slot], source: Source) -> usize {
        // SAFETY: a live block is in a chunk.
        let tag_of = |address: usize| unsafe { Chunk::around(address) }.tag(address);
        let (cut, mut left, mut others) = (Cut::of(class), slots.len(), 0);
        // Each round serves one bin, and keeps the rest for the next.
        while let Some(first) = slots[..left].get(others).map(|slot| slot.load(Relaxed)) {
            let tag = tag_of(first);
            match tag.label().class() {
                None => {
                    others += 1;
                    continue;
                }
                Some(actual) if actual != class => {
                    Misuse::wrong_size(first, class.size(), actual.size()).abort()
                }
                Some(_) => {}
            }
            let (bin, mut rest) = (self.bin(tag.shard(), class), &slots[others..left]);
            let (mut ring, mut free) = (bin.ring.lock(), bin.free.load(Relaxed));
            left = others;
            while let Some(address) = rest.first().map(|slot| slot.load(Relaxed)) {
                // It is read again, because a slab is split under this lock.
                let own = tag_of(address);
                if !own.shares_bin_with(tag) {
                    slots[left].store(address, Relaxed);
                    (left, rest) = (left + 1, &rest[1..]);
                    continue;
                }
                // SAFETY: the tag leads to a slab of the bin whose lock is held.
                let slab = unsafe { Slab::of(Chunk::around(address), own) };
                debug_assert!(slab.is_whole());
                if slab.free_count() == 0 {
                    slab.link(&mut ring.head);
                }
                let given = slab.give(cut, rest);
                (free, rest) = (free + given, &rest[given..]);
                if slab.free_count() == cut.blocks() {
                    slab.unlink(&mut ring.head);
                    (ring.slabs, free) = (ring.slabs - 1, free - cut.blocks());
                    (ring.fewest, ring.scanned) = (ring.fewest.min(free), ring.scanned.min(free));
                    // SAFETY: the slab has no live block, and is in no ring.
                    unsafe { release(slab, cut, source) };
                }
            }
            bin.free.store(free, Relaxed);
            debug_assert!(bin.agrees_with(&ring, cut));
        }
        others
    }

    /// Checks that a block that is not free starts at `address`, unless its slab is no longer the one of `tag`.
    ///
    /// # Safety
    /// `address` is in a chunk, and `tag`, that of a whole slab of `class`, was just read there.
    pub(crate) unsafe fn expect_taken(
        &self,
        address: usize,
        (class, tag): (Class, Tag),
        claimed: Option<usize>,
    ) -> Option<Result<(), Misuse>> {
        let _ring = self.bin(tag.shard(), class).ring.lock();
        // SAFETY: the caller guarantees that `address` is in a chunk.
        let (chunk, cut) = (unsafe { Chunk::around(address) }, Cut::of(class));
        // SAFETY: the tag leads to a slab of the bin whose lock is held.
        let slab = (chunk.tag(address) == tag).then(|| unsafe { Slab::of(chunk, tag) })?;
        debug_assert!(slab.is_whole());
        Some(match cut.block_at(address) {
            None => Err(Misuse::foreign(address, claimed)),
            Some(block) if slab.is_free(cut, block) => Err(Misuse::double_free(address, claimed)),
            Some(_) => Ok(()),
        })
    }
}

/// Gives a slab back to its arena.
///
/// # Safety
/// It is whole, has no live block and is in no ring. The lock of its bin is held.
#[inline(never)]
unsafe fn release(slab: Slab, cut: Cut, Source { arenas, budget }: Source) {
    let start = slab.start();
    // SAFETY: the caller guarantees that the slab is whole, has no live block and is in no ring. Its arena is locked.
    arenas.give_to(slab.chunk().shard(), |arena| unsafe {
        arena.in_slabs -= cut.blocks() * cut.size();
        slab.dissolve(arena, cut);
        arena.give_part_of_slab(start..start + SLAB, [false; 2], budget);
    });
}
