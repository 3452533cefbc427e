//! The arenas of one allocator: their locks, and which arena serves a request.
//!
//! A thread cuts from its own shard's arena, so threads seldom share a lock. Before that arena grows, the thread
//! borrows from others that have memory to spare. A freed block goes back to its own arena, whoever frees it.
//!
//! An arena's lock is opened for every system call. Meanwhile the caller has a permit, or to grow the arena, the shard's
//! lock for growth. A call that finds that taken turns to another shard, and waits only if all are growing.

use super::block::{Block, GRAIN};
use super::growth::Growth;
use super::heap::{Arena, Gauges, Terms};
use super::homes::{Home, Homes};
use super::inbox::Inbox;
use super::index::PROBES;
use super::lending::Lending;
use super::shape::{STEP, Shape};
use super::shrink::Purger;
use crate::hosted::chunks::chunk::{Chunk, LINE, SIDE_HEADER};
use crate::hosted::chunks::chunk_map::ChunkMap;
use crate::hosted::common::budget::{Budget, Purge};
use crate::hosted::common::effort::Effort;
use crate::hosted::common::grant::{Attempt, Order};
use crate::hosted::common::per_shard::PerShard;
use crate::hosted::common::permits::Permits;
use crate::hosted::common::rounding::Slack;
use crate::os::{self, Guard, Mutex};
use crate::support::sync::{AtomicBool, AtomicUsize};
use core::sync::atomic::Ordering::Relaxed;

#[repr(C, align(64))]
pub(crate) struct Shard {
    /// The shard that this one last borrowed from. It and the next two are relaxed: they are hints.
    lender: AtomicUsize,
    /// How often its threads have looked at other shards.
    turn: AtomicUsize,
    /// Whether one of its threads has grown an arena since somebody last asked.
    has_grown: AtomicBool,
    lending: Lending,
    /// Its holder alone moves the arena's top, and maps or unmaps any part of a chunk.
    pub(crate) growth: Mutex<()>,
    pub(crate) inbox: Inbox,
    arena: Mutex<Arena, Gauges>,
    slack: Slack,
}

impl Shard {
    /// Locks the arena, and frees the blocks of its inbox.
    #[inline(always)]
    pub(crate) fn lock(&self, budget: &Budget) -> Guard<'_, Arena, Gauges> {
        let mut arena = self.arena.lock();
        if self.inbox.has_any() {
            self.empty_inbox(&mut arena, budget);
        }
        arena
    }

    #[inline(never)]
    fn empty_inbox(&self, arena: &mut Arena, budget: &Budget) {
        // SAFETY: only freed blocks of this arena that have headers are posted, and a hardened build posts none.
        self.inbox.take().for_each(|block| unsafe { arena.give(block, budget) });
        self.lending.note_free(arena);
    }
}

/// All zeros is a value with no chunks and no threads.
#[repr(C)]
pub(crate) struct Arenas {
    pub(crate) chunk_map: ChunkMap,
    pub(crate) homes: Homes,
    pub(crate) permits: Permits,
    pub(crate) shards: PerShard<Shard>,
}

/// The arenas and their budget, for those who cut blocks from them or share their shards.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    pub(crate) arenas: &'a Arenas,
    pub(crate) budget: &'a Budget,
}

impl Source<'_> {
    /// Has the ledger of `shard` report what is pending.
    #[inline(never)]
    pub(crate) fn settle(self, shard: usize) {
        self.arenas.arena(shard).lock().ledger.settle(self.budget);
    }
}

/// A request's attempt on one arena. It tells whether the request is done with.
pub(crate) type Work<'a> = &'a mut dyn FnMut(&mut Arena, Terms) -> bool;

impl Arenas {
    /// What the requests of the shard's threads were rounded up by.
    #[inline(always)]
    pub(crate) fn slack(&self, shard: usize) -> &Slack {
        &self.shards.get(shard).slack
    }

    #[inline(always)]
    pub(crate) fn arena(&self, shard: usize) -> &Mutex<Arena, Gauges> {
        debug_assert!(self.homes.in_use().contains(&shard));
        &self.shards.get(shard).arena
    }

    /// The unit in which a call cuts from the arena of `shard`. Only a thread that has the shard to itself may take
    /// part of a cache line, so that two threads' new blocks never share one.
    #[inline(always)]
    pub(crate) fn grain(&self, home: Home, shard: usize) -> usize {
        if home.0 == Some(shard) && self.homes.threads_of(shard) == 1 { GRAIN } else { LINE }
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
        let own = self.shards.get(home.shard());
        own.lending.idleness.note_call();
        work(&mut own.lock(budget), self.terms_at(home, budget))
    }

    /// Runs `work`, which frees memory, on the arena of `shard`.
    #[inline(always)]
    pub(crate) fn give_to(&self, shard: usize, work: impl FnOnce(&mut Arena)) {
        let own = self.shards.get(shard);
        let mut arena = own.arena.lock();
        work(&mut arena);
        own.lending.note_free(&arena);
    }

    /// The shard `first` and a few others, for a call of `home` to look at. Successive calls come to them all.
    pub(crate) fn neighbours(&self, home: Home, first: usize) -> impl Iterator<Item = usize> + use<> {
        let turn = &self.shards.get(home.shard()).turn;
        turn.store(turn.load(Relaxed).wrapping_add(1), Relaxed);
        self.homes.some_from(first, turn.load(Relaxed))
    }

    /// Whether a call of `home` may take the free blocks in the slabs of `shard`.
    pub(crate) fn may_borrow(&self, home: Home, shard: usize) -> bool {
        shard == home.shard()
            || self.homes.threads_of(shard) == 0
            || self.shards.get(shard).lending.idleness.is_idle(os::now_micros())
    }

    /// Notes that a thread of `home` is at work.
    #[inline(always)]
    pub(crate) fn note_call(&self, home: Home) {
        self.shards.get(home.shard()).lending.idleness.note_call();
    }

    /// Tries `work`, which has failed in the call's own arena, on others that have memory to spare. It is for a block of no
    /// class if that `is_large`.
    #[cold]
    pub(crate) fn borrow(&self, home: Home, is_large: bool, budget: &Budget, work: Work) -> bool {
        let (now, last) = (os::now_micros(), &self.shards.get(home.shard()).lender);
        let mut lends = |&shard: &usize| {
            // In the call's own arena, only a search with no padding is left to make.
            let grains = match (shard == home.shard(), self.grain(home, shard)) {
                (false, _) => &[LINE, GRAIN][..],
                (true, LINE) => &[GRAIN],
                (true, _) => return false,
            };
            let (Shard { arena, lending, .. }, is_vacant) =
                (self.shards.get(shard), self.homes.threads_of(shard) == 0);
            let may_lend = || shard == home.shard() || is_vacant || lending.may_lend(now, is_large);
            let Some(mut arena) = may_lend().then(|| arena.try_lock()).flatten() else { return false };
            lending.note_look(&arena);
            // A shard with no threads needs no reserve, but less than half a step is not worth its lock.
            let reserve = if is_vacant { STEP / 2 } else { arena.reserve() };
            let terms = |grain: usize| Terms { budget, grain, probes: PROBES, has_grown: false };
            // An arena with much to spare and no room for padding is full of holes. To use them matters more than to
            // avoid sharing a cache line.
            arena.spare() > reserve
                && may_lend()
                && grains.iter().any(|&grain| work(&mut arena, terms(grain)))
        };
        self.neighbours(home, last.load(Relaxed))
            .find(&mut lends)
            .inspect(|&shard| last.store(shard, Relaxed))
            .is_some()
    }

    /// A permit, which is that of `shard` if it is free.
    pub(crate) fn permit(&self, shard: usize) -> Guard<'_, ()> {
        self.permits.take(shard, self.homes.in_use().end)
    }

    fn growth<'a>(&'a self, shard: usize, growing: Guard<'a, ()>, budget: &'a Budget) -> Growth<'a> {
        Growth {
            arena: self.arena(shard).lock(),
            _growing: growing,
            shard,
            chunk_map: &self.chunk_map,
            budget,
        }
    }

    /// Tries `work` on the call's own arena, and grows that if need be by the `shape` for the grain in use. While
    /// another thread is growing it, the next arena serves. The last `attempt` goes on to try every arena, with no
    /// padding and no bound on the search.
    #[cold]
    pub(crate) fn grow_for(
        &self,
        (home, attempt, budget): (Home, Attempt, &Budget),
        shape: &dyn Fn(usize) -> Shape,
        work: Work,
    ) -> bool {
        let mut try_in = |(shard, growing): (usize, Guard<'_, ()>), grain: usize, probes: usize| {
            let (mut growth, terms) =
                (self.growth(shard, growing, budget), Terms { budget, grain, probes, has_grown: false });
            work(&mut growth.arena, terms) || {
                self.shards.get(home.shard()).has_grown.store(true, Relaxed);
                growth.grow(shape(grain)).is_some()
                    && work(&mut growth.arena, Terms { has_grown: true, ..terms })
            }
        };
        let lock = |shard: usize| &self.shards.get(shard).growth;
        let open = self.homes.all_from(home.shard()).find_map(|shard| Some((shard, lock(shard).try_lock()?)));
        let (first, growing) = open.unwrap_or_else(|| (home.shard(), lock(home.shard()).lock()));
        try_in((first, growing), self.grain(home, first), PROBES)
            || attempt == Attempt::Last
                && self.homes.in_use().any(|shard| try_in((shard, lock(shard).lock()), GRAIN, usize::MAX))
    }

    /// Lengthens `block` so that it holds the `order`, if the free block after it has the room.
    ///
    /// # Safety
    /// `block` is a used one that is no slab's, and holds less than the order's size. The order's alignment is 1.
    #[inline(always)]
    pub(crate) unsafe fn extend(&self, home: Home, block: Block, order: Order, budget: &Budget) -> bool {
        // SAFETY: the caller guarantees that the block is a used one, so its chunk stays mapped and names its arena.
        unsafe {
            let shard = Chunk::around(block.address()).shard();
            let len = Shape::of(order, self.grain(home, shard)).len;
            self.arena(shard).lock().extend(block, len, order, budget).is_some()
        }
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
            if arena.resize(block, len, order, budget).is_none() {
                arena.is_best_grown_at_top(block, len).then_some(())?;
                drop(arena);
                let mut growth = self.growth(shard, self.shards.get(shard).growth.try_lock()?, budget);
                growth.grow_behind(block, len)?;
                self.shards.get(home.shard()).has_grown.store(true, Relaxed);
                growth.arena.resize(block, len, order, budget)?;
            }
        }
        Some(block.capacity())
    }

    /// Whether a thread of `home` has had to grow an arena since the last call.
    #[inline(always)]
    pub(crate) fn take_growth(&self, home: Home) -> bool {
        let has_grown = &self.shards.get(home.shard()).has_grown;
        has_grown.load(Relaxed) && has_grown.swap(false, Relaxed)
    }

    /// Purges the chunks of `shard` from the address `from` on, for as long as the `effort` lasts, and tells how many
    /// bytes went back. The caller has a permit.
    pub(crate) fn purge(
        &self,
        (shard, from): (usize, &mut usize),
        which: Purge,
        effort: &mut Effort,
        budget: &Budget,
    ) -> usize {
        let (own, chunk_map, mut purged) = (self.shards.get(shard), &self.chunk_map, 0);
        if which == Purge::Stale && *from == 0 {
            own.arena.lock().ledger.age(budget);
        }
        while !effort.is_spent() {
            // Other threads get the lock between chunks.
            let mut purger = Purger { arena: own.lock(budget), growth: &own.growth, chunk_map, budget };
            let Some((bytes, next)) = purger.purge_next(*from, which, effort) else { break };
            // To find a chunk and read its page table. It is counted last, so that even the least effort purges something.
            effort.count_visits(8);
            (purged, *from) = (purged + bytes, next);
        }
        purged
    }

    /// Gives the system all but the pages of live blocks, after a purge of everything.
    ///
    /// # Safety
    /// Nobody else uses the arenas, now or later.
    pub(crate) unsafe fn dismantle(&self) {
        // SAFETY: the caller guarantees that nobody else uses the arenas or their tables, now or later.
        unsafe {
            self.homes.in_use().for_each(|shard| self.arena(shard).lock().dismantle());
            self.chunk_map.dismantle();
            self.shards.dismantle();
            self.permits.0.dismantle();
            self.homes.table.dismantle();
        }
    }
}
