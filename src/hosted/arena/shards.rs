//! The arenas of one allocator: which shard a thread gets, and which arena serves a request.
//!
//! A thread cuts from its own shard's arena, so threads seldom share a lock. Before that arena grows, the thread
//! borrows from any other that has memory to spare. A freed block goes back to its own arena, whoever frees it.

use super::block::{Block, GRAIN};
use super::heap::{Arena, Terms};
use super::index::PROBES;
use super::shape::{STEP, Shape};
use crate::hosted::chunks::chunk::{Chunk, LINE, SIDE_HEADER};
use crate::hosted::chunks::chunk_map::ChunkMap;
use crate::hosted::common::budget::{Budget, Purge};
use crate::hosted::common::effort::Effort;
use crate::hosted::common::grant::{Attempt, Order};
use crate::hosted::common::rounding::Slack;
use crate::os::Mutex;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// Up to this many threads each have an arena to themselves. Each shard needs chunks of its own, and a 32-bit address
/// space has room for few.
pub(crate) const SHARDS: usize = if usize::BITS > 32 { 16 } else { 4 };

/// The shard of a call, if its thread has one.
#[derive(Clone, Copy)]
pub(crate) struct Home(pub(crate) Option<usize>);

impl Home {
    #[inline(always)]
    pub(crate) fn shard(self) -> usize {
        self.0.unwrap_or(0) % SHARDS
    }
}

#[repr(C, align(64))]
struct Shard {
    /// The shard that this one last borrowed from. It and the next two are relaxed: they are hints.
    lender: AtomicUsize,
    visits: AtomicUsize,
    /// Whether the arena has grown since somebody last asked.
    has_grown: AtomicBool,
    arena: Mutex<Arena>,
    slack: Slack,
}

/// All zeros is a value with no chunks and no threads.
///
/// Invariants: only the shards up to `last` have threads or memory, so whoever holds their locks holds all that matter.
/// `threads` counts the caches that are enrolled in each.
#[repr(C)]
pub(crate) struct Arenas {
    pub(crate) chunk_map: ChunkMap,
    /// The highest shard that a thread ever had. It and `threads` are relaxed: they are written under the
    /// lock of the list of caches, and are hints without it.
    last: AtomicUsize,
    threads: [AtomicUsize; SHARDS],
    shards: [Shard; SHARDS],
}

/// How far a purge of all arenas has come.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    shard: usize,
    address: usize,
}

impl Arenas {
    /// What the requests of the shard's threads were rounded up by.
    #[inline(always)]
    pub(crate) fn slack(&self, shard: usize) -> &Slack {
        &self.shards[shard % SHARDS].slack
    }

    #[inline(always)]
    pub(crate) fn arena(&self, shard: usize) -> &Mutex<Arena> {
        debug_assert!(self.in_use().contains(&shard));
        &self.shards[shard % SHARDS].arena
    }

    /// The shards that may have memory.
    #[inline]
    pub(crate) fn in_use(&self) -> Range<usize> {
        0..self.last.load(Relaxed) + 1
    }

    #[inline(always)]
    pub(crate) fn threads_of(&self, shard: usize) -> usize {
        self.threads[shard % SHARDS].load(Relaxed)
    }

    /// Gives a new thread the shard with the fewest.
    pub(crate) fn join(&self) -> usize {
        let shard = (0..SHARDS).min_by_key(|&shard| self.threads_of(shard)).unwrap_or(0);
        self.threads[shard].fetch_add(1, Relaxed);
        self.last.fetch_max(shard, Relaxed);
        shard
    }

    pub(crate) fn leave(&self, shard: usize) {
        debug_assert!(self.threads_of(shard) > 0);
        self.threads[shard % SHARDS].fetch_sub(1, Relaxed);
    }

    /// The unit in which a call cuts from the arena of `shard`. Only a thread that has the shard to itself may take
    /// part of a cache line, so that two threads' new blocks never share one.
    #[inline(always)]
    pub(crate) fn grain(&self, home: Home, shard: usize) -> usize {
        if home.0 == Some(shard) && self.threads_of(shard) == 1 { GRAIN } else { LINE }
    }

    /// How a call is first served from its own arena.
    #[inline(always)]
    pub(crate) fn terms_at<'a>(&self, home: Home, budget: &'a Budget) -> Terms<'a> {
        Terms { budget, grain: self.grain(home, home.shard()), probes: PROBES, has_grown: false }
    }

    /// Tries `work` on the call's own arena as it is.
    #[inline(always)]
    pub(crate) fn try_at_home<T>(
        &self,
        home: Home,
        budget: &Budget,
        work: impl FnOnce(&mut Arena, Terms) -> T,
    ) -> T {
        work(&mut self.arena(home.shard()).lock(), self.terms_at(home, budget))
    }

    /// Tries `work`, which has failed in the call's own arena, on the arenas that have memory to spare. Then it calls
    /// `reclaim` and tries its own arena again, growing that if need be by the `shape` for the grain in use. The last
    /// attempt goes on to try every arena, with no padding and no bound on the search.
    #[cold]
    pub(crate) fn try_further(
        &self,
        (home, attempt, budget): (Home, Attempt, &Budget),
        shape: &dyn Fn(usize) -> Shape,
        reclaim: &dyn Fn(),
        work: &mut dyn FnMut(&mut Arena, Terms) -> bool,
    ) -> bool {
        let own = &self.shards[home.shard()];
        let (shards, lender) = (self.in_use().end, own.lender.load(Relaxed));
        for shard in (lender..lender + shards).map(|shard| shard % shards) {
            // In the call's own arena, only a search with no padding is left to make.
            let grains = match (shard == home.shard(), self.grain(home, shard)) {
                (false, _) => &[LINE, GRAIN][..],
                (true, LINE) => &[GRAIN],
                (true, _) => continue,
            };
            let Some(mut arena) = self.arena(shard).try_lock() else { continue };
            // A shard with no threads needs no reserve, but less than half a step is not worth its lock.
            let reserve = if self.threads_of(shard) == 0 { STEP / 2 } else { arena.reserve() };
            let terms = |grain: usize| Terms { budget, grain, probes: PROBES, has_grown: false };
            // An arena with much to spare and no room for padding is full of holes. To use them matters more than to
            // avoid sharing a cache line.
            if arena.spare() > reserve && grains.iter().any(|&grain| work(&mut arena, terms(grain))) {
                own.lender.store(shard, Relaxed);
                return true;
            }
        }
        reclaim();
        let mut try_in = |shard: usize, terms: Terms| {
            let (mut arena, shape) = (self.arena(shard).lock(), shape(terms.grain));
            work(&mut arena, terms) || {
                self.shards[shard].has_grown.store(true, Relaxed);
                arena.grow(shape, shard, &self.chunk_map, budget).is_some()
                    && work(&mut arena, Terms { has_grown: true, ..terms })
            }
        };
        try_in(home.shard(), self.terms_at(home, budget))
            || attempt == Attempt::Last
                && self.in_use().any(|shard| {
                    try_in(shard, Terms { budget, grain: GRAIN, probes: usize::MAX, has_grown: false })
                })
    }

    /// Makes `block` hold the `order` where it lies, if there is room, and tells how many bytes it then holds.
    ///
    /// # Safety
    /// As for [`Arena::resize`].
    pub(crate) unsafe fn resize(
        &self,
        home: Home,
        block: Block,
        order: Order,
        budget: &Budget,
    ) -> Option<usize> {
        // Only a block at the place of a side header can end at one.
        let order =
            if block.address().is_multiple_of(SIDE_HEADER) { order } else { Order { align: GRAIN, ..order } };
        // SAFETY: the caller guarantees that the block is a used one, so its chunk stays mapped and names its arena.
        // Either length holds the order.
        unsafe {
            let shard = Chunk::around(block.address()).shard();
            let len = Shape::of(order, self.grain(home, shard)).len;
            let len = if order.size <= block.capacity() { len.min(block.header().len()) } else { len };
            let mut arena = self.arena(shard).lock();
            arena.resize(block, len, order, budget).or_else(|| {
                arena.grow_behind(block, len, &self.chunk_map, budget)?;
                self.shards[home.shard()].has_grown.store(true, Relaxed);
                arena.resize(block, len, order, budget)
            })?;
        }
        Some(block.capacity())
    }

    /// Whether the arena of `home` has had to grow since the last call.
    #[inline(always)]
    pub(crate) fn take_growth(&self, home: Home) -> bool {
        let has_grown = &self.shards[home.shard()].has_grown;
        has_grown.load(Relaxed) && has_grown.swap(false, Relaxed)
    }

    /// Each shard in use in turn.
    pub(crate) fn next_to_visit(&self, home: Home) -> usize {
        self.shards[home.shard()].visits.fetch_add(1, Relaxed) % self.in_use().end
    }

    /// Purges chunks from `cursor` on for as long as the `effort` lasts, and tells how many bytes went back. Other
    /// threads get the lock between chunks.
    pub(crate) fn purge(
        &self,
        which: Purge,
        cursor: &mut Cursor,
        effort: &mut Effort,
        budget: &Budget,
    ) -> usize {
        let mut purged = 0;
        while cursor.shard < self.in_use().end && !effort.is_spent() {
            let mut arena = self.arena(cursor.shard).lock();
            let Some(from) = arena.next_to_purge(which, cursor.address) else {
                *cursor = Cursor { shard: cursor.shard + 1, address: 0 };
                continue;
            };
            // SAFETY: the chunk is the arena's.
            let (bytes, next) = unsafe { arena.purge(from, which, effort, (&self.chunk_map, budget)) };
            // This is counted last, so that even the least effort purges something.
            effort.count_visits(8);
            (purged, cursor.address) = (purged + bytes, next);
        }
        purged
    }

    /// Gives the system all but the pages of live blocks, after a purge of everything.
    ///
    /// # Safety
    /// Nobody else uses the arenas, now or later.
    pub(crate) unsafe fn dismantle(&self) {
        // SAFETY: the caller guarantees that nobody else uses the arenas or their chunk map, now or later.
        unsafe {
            self.in_use().for_each(|shard| self.arena(shard).lock().dismantle());
            self.chunk_map.dismantle();
        }
    }
}
