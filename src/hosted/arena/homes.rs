//! Which shard each thread calls home.
//!
//! A new thread gets the shard with the fewest threads. There are several shards for each processor that the threads may
//! run on, so that is mostly an empty one. Once an epoch each thread adds its slow calls to its shard's *load*, and a
//! busy thread moves if another shard has far less of that.

use crate::hosted::common::per_shard::{FEW_SHARDS, MAX_SHARDS, PerShard};
use crate::support::sync::AtomicUsize;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// With this many, two running threads seldom share a shard. Each more would add its own partly filled slabs.
const SHARDS_A_PROCESSOR: usize = 4;
/// The load of a thread that makes one slow call a millisecond. With less, it would seldom meet another at a lock.
const BUSY_LOAD: usize = 400;

/// Whether that many `processors` get more than the first few shards.
pub(crate) fn needs_many_shards(processors: usize) -> bool {
    processors * SHARDS_A_PROCESSOR > FEW_SHARDS
}

/// The shard of a call, if its thread has one.
#[derive(Clone, Copy)]
pub(crate) struct Home(pub(crate) Option<usize>);

impl Home {
    #[inline(always)]
    pub(crate) fn shard(self) -> usize {
        self.0.unwrap_or(0)
    }
}

/// The load that one thread has added, times [`MAX_SHARDS`], plus the shard that it was added to. Relaxed: whoever swaps
/// it out takes that load away again.
pub(crate) struct Load(AtomicUsize);

/// Relaxed: both are hints. It has a cache line to itself, which its threads' slow calls read.
#[repr(align(64))]
pub(crate) struct Occupancy {
    threads: AtomicUsize,
    load: AtomicUsize,
}

/// All zeros is a value with no threads.
///
/// Invariants: only the shards up to `last` have threads or memory, so whoever holds their locks holds all that matter.
/// Each shard counts the caches that call it home, and the sum of their loads.
#[repr(C)]
pub(crate) struct Homes {
    /// The highest shard that a thread ever had. It is written under the lock of the list of caches. Acquire and release:
    /// the room for a shard is mapped before the shard is used.
    last: AtomicUsize,
    pub(crate) table: PerShard<Occupancy>,
}

impl Homes {
    /// The shards that may have memory.
    #[inline]
    pub(crate) fn in_use(&self) -> Range<usize> {
        0..self.last.load(Acquire) + 1
    }

    /// Each shard in use, from `first`, which is one, round to the one before it.
    pub(crate) fn all_from(&self, first: usize) -> impl Iterator<Item = usize> + use<> {
        let end = self.in_use().end;
        (first..first + end).map(move |shard| if shard < end { shard } else { shard - end })
    }

    /// The shard `first`, and then at most a few others, so that a search costs no more with many shards. Searches with
    /// successive `turn`s come to them all.
    pub(crate) fn some_from(&self, first: usize, turn: usize) -> impl Iterator<Item = usize> + use<> {
        let end = self.in_use().end;
        let (others, count) = ((end - 1).max(1), end.min(FEW_SHARDS));
        // They are spread evenly over the shards after `first`.
        let other =
            move |step: usize| (first + 1 + (turn % others + step * others / (count - 1)) % others) % end;
        (0..count).map(move |step| if step == 0 { first } else { other(step) })
    }

    #[inline(always)]
    pub(crate) fn threads_of(&self, shard: usize) -> usize {
        self.table.get(shard).threads.load(Relaxed)
    }

    /// Whether a new thread would have to share, unless there are more than the first few shards.
    pub(crate) fn is_crowded(&self) -> bool {
        let shards = self.in_use();
        (FEW_SHARDS..MAX_SHARDS).contains(&shards.end) && shards.into_iter().all(|it| self.threads_of(it) > 0)
    }

    /// Gives a new thread the shard with the fewest, which is the `preferred` one if that has none. If `processors` is not zero, every table has room for all shards.
    /// The lock of the list of caches is held.
    pub(crate) fn join(&self, processors: usize, preferred: Option<usize>) -> usize {
        let shards = (processors * SHARDS_A_PROCESSOR).clamp(FEW_SHARDS, MAX_SHARDS).max(self.in_use().end);
        let empty = preferred.into_iter().chain(0..shards).find(|&shard| self.threads_of(shard) == 0);
        let shard = empty.or_else(|| (0..shards).min_by_key(|&shard| self.threads_of(shard))).unwrap_or(0);
        self.table.get(shard).threads.fetch_add(1, Relaxed);
        if !self.in_use().contains(&shard) {
            self.last.store(shard, Release);
        }
        shard
    }

    pub(crate) fn leave(&self, shard: usize) {
        debug_assert!(self.threads_of(shard) > 0);
        self.table.get(shard).threads.fetch_sub(1, Relaxed);
    }

    /// Takes a thread's `load` off its shard. Any thread may do so for one that sleeps.
    pub(crate) fn withdraw(&self, load: &Load) {
        let word = load.0.swap(0, Relaxed);
        if word > 0 {
            self.table.get(word % MAX_SHARDS).load.fetch_sub(word / MAX_SHARDS, Relaxed);
        }
    }

    /// Makes `calls` the `load` of this thread, whose shard is `home`, and gives the shard that it has from now on.
    pub(crate) fn rebalance(&self, home: usize, load: &Load, calls: usize) -> usize {
        self.withdraw(load);
        let load_of = |shard: usize| self.table.get(shard).load.load(Relaxed);
        let is_contended = calls.min(load_of(home)) >= BUSY_LOAD;
        let quietest =
            is_contended.then(|| self.all_from(home).min_by_key(|&shard| load_of(shard))).flatten();
        // A move spreads the thread's blocks over two arenas, so it is made only for a clear gain.
        let shard = quietest.filter(|&shard| load_of(shard) < load_of(home) / 4).unwrap_or(home);
        if shard != home {
            self.table.get(shard).threads.fetch_add(1, Relaxed);
            self.leave(home);
        }
        let calls = calls.min(usize::MAX / MAX_SHARDS / MAX_SHARDS);
        self.table.get(shard).load.fetch_add(calls, Relaxed);
        load.0.store(calls * MAX_SHARDS + shard, Relaxed);
        shard
    }
}
