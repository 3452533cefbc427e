//! The work that no request asks for, done a bounded share at a time by whoever comes by.
//!
//! Each epoch begins a *pass*: it takes the caches of sleeping threads, splits slabs that stay sparse, and purges what
//! is stale. And each time that an arena grows, some of the first two is done at once.

use super::Instance;
use super::thread_list::{Stage, ThreadList};
use crate::hosted::arena::shards::Home;
use crate::hosted::backend::decay::MUCH_DIRTY;
use crate::hosted::backend::returns::Cursor;
use crate::hosted::cache::Cache;
use crate::hosted::cache::timer::FUEL;
use crate::hosted::chunks::chunk::SLAB;
use crate::hosted::common::budget::Purge;
use crate::hosted::common::effort::Effort;
use crate::hosted::common::size_class::{Class, SMALL_COUNT};
use crate::os;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

/// One call's share of a pass...
const SHARE: usize = 1 << 20;
/// ...and this much more for each millisecond that its thread has paused, up to a quarter of a second. That is
/// about 3% of the time.
const SHARE_PER_MS: usize = 256 << 10;
/// A cache is robbed for a growing arena's sake only if it has this much.
const WORTH_ROBBING: usize = 64 << 10;
/// The caches that are looked at each time.
const VISITS: usize = 32;

impl Instance {
    /// The more there is to give back, the sooner a thread must notice that it has paused.
    #[inline(always)]
    fn fuel(&self) -> u32 {
        match self.backend.budget.dirty() / MUCH_DIRTY {
            0 => FUEL,
            1..8 => FUEL / 4,
            8.. => FUEL / 8,
        }
    }

    /// Reads the clock for the thread of `cache`, and tells whether that was all there was to do.
    #[inline(always)]
    pub(crate) fn glance(&self, cache: &Cache) -> bool {
        !self.is_in_pass.load(Relaxed)
            && !cache.is_due(&self.backend)
            && cache.timer.glance(os::now_ms(), self.fuel())
    }

    /// Reads the clock for the thread of `cache`, and does what is due.
    ///
    /// # Safety
    /// `cache` is this thread's in this instance.
    #[inline]
    pub(crate) unsafe fn look_around(&self, cache: Option<&Cache>) {
        let (now, is_in_pass) = (os::now_ms(), self.is_in_pass.load(Relaxed));
        let paused = cache.map_or(0, |cache| cache.timer.look(now, self.fuel()));
        if is_in_pass
            || self.backend.epochs.due(now).is_some()
            || cache.is_some_and(|it| it.is_due(&self.backend))
        {
            let effort = Effort::bounded(SHARE + paused.min(250) as usize * SHARE_PER_MS);
            // SAFETY: the caller's promise.
            unsafe { self.keep_up(now, cache, effort) };
        }
    }

    /// Begins a pass if it is time, and goes on with it for as long as the `effort` lasts, unless another thread is
    /// at that. Tells whether the pass is complete.
    ///
    /// # Safety
    /// As for [`look_around`](Self::look_around).
    #[cold]
    pub(crate) unsafe fn keep_up(&self, now: u32, cache: Option<&Cache>, mut effort: Effort) -> bool {
        let (backend, mut threads) = (&self.backend, self.caches.try_lock());
        if let Some(threads) = threads.as_mut().filter(|threads| matches!(threads.stage, Stage::Done))
            && let Some(which) = backend.epochs.due(now)
        {
            backend.epochs.begin(now);
            backend.headroom.age();
            // The system may have refused a fence since.
            self.share_out(threads);
            (threads.stage, threads.which) = (Stage::Caches((0, 0)), which);
        }
        if let Some(cache) = cache.filter(|cache| cache.is_due(backend)) {
            // SAFETY: the caller's promise.
            unsafe { cache.age(backend) };
        }
        let Some(mut threads) = threads else { return false };
        while !effort.is_spent() && !matches!(threads.stage, Stage::Done) {
            threads.stage = self.step(&threads, &mut effort);
        }
        let is_done = matches!(threads.stage, Stage::Done);
        self.is_in_pass.store(!is_done, Relaxed);
        is_done
    }

    fn step(&self, threads: &ThreadList, effort: &mut Effort) -> Stage {
        let backend = &self.backend;
        match threads.stage {
            Stage::Done => Stage::Done,
            Stage::Caches(from) => {
                let Some((cache, next)) = threads.list.first_from(from) else { return Stage::Bins(0, None) };
                effort.count_visits(1);
                if cache.is_asleep(backend) || (threads.which == Purge::All && cache.is_due(backend)) {
                    // SAFETY: the cache is in the list, whose lock is held.
                    effort.count_visits(16 + unsafe { cache.flush_remotely(backend, 0, false) });
                }
                Stage::Caches(next)
            }
            Stage::Bins(number, job) => {
                let (shard, class) =
                    (number / (SMALL_COUNT - 1), Class::all_small().nth(number % (SMALL_COUNT - 1)));
                let Some(class) = class.filter(|_| backend.arenas.in_use().contains(&shard)) else {
                    return Stage::Pages(Cursor::default());
                };
                let mut job = job.unwrap_or_else(|| backend.bins.age(shard, class));
                if !job.is_done() {
                    backend.bins.work_on((shard, class), &mut job, effort, backend.source());
                }
                if job.is_done() { Stage::Bins(number + 1, None) } else { Stage::Bins(number, Some(job)) }
            }
            Stage::Pages(mut cursor) => {
                // What the tide has left, because it lay in short runs or in caches, need not grow stale first.
                let which = if backend.is_ebbing() { Purge::All } else { threads.which };
                backend.purge_unwanted(which, &mut cursor, effort);
                if effort.is_spent() { Stage::Pages(cursor) } else { Stage::Done }
            }
        }
    }

    /// Frees memory that is stuck in caches and slabs, if the arena of `home` has just had to grow. `own` is this
    /// thread's cache.
    #[inline(always)]
    pub(crate) fn follow_growth(&self, home: Home, own: Option<&Cache>) {
        if let Some(len) = self.backend.arenas.take_growth(home) {
            self.relieve(home, own, len);
        }
    }

    #[cold]
    fn relieve(&self, home: Home, own: Option<&Cache>, len: usize) {
        let (backend, Some(mut threads)) = (&self.backend, self.caches.try_lock()) else { return };
        for _ in 0..VISITS.min(threads.list.len()) {
            let list = &threads.list;
            let Some((cache, next)) = list.first_from(threads.visited.0).or_else(|| list.first_from((0, 0)))
            else {
                break;
            };
            let is_other = own.is_none_or(|own| !ptr::eq(own, cache));
            // SAFETY: the cache is in the list, whose lock is held.
            let is_robbed = is_other
                && cache.has_been_still()
                && unsafe { cache.flush_remotely(backend, WORTH_ROBBING, false) } > 0;
            threads.visited.0 = next;
            if is_robbed {
                break;
            }
        }
        threads.visited.1 = (threads.visited.1 + 1) % backend.arenas.in_use().end;
        let other = Some(threads.visited.1).filter(|&other| other != home.shard());
        drop(threads);
        // A slab's gaps are no use for a longer span. One that is wanted for a slab stands for any small block.
        if len <= SLAB {
            let (len, mut effort) = (if len == SLAB { 0 } else { len }, Effort::bounded(4 * SHARE));
            for shard in [Some(home.shard()), other].into_iter().flatten() {
                if backend.bins.split_for(shard, len, &mut effort, backend.source()) {
                    backend.arenas.expect_less_growth(home);
                }
            }
        }
    }

    /// Takes the blocks of every cache, be its thread asleep or not. `own` is this thread's.
    ///
    /// # Safety
    /// As for [`look_around`](Self::look_around).
    pub(crate) unsafe fn empty_all_caches(&self, own: Option<&Cache>) {
        self.backend.epochs.advance();
        // SAFETY: the caller's promise, and the other caches are in the list, whose lock is held.
        unsafe {
            own.inspect(|own| own.empty(&self.backend));
            self.caches
                .lock()
                .list
                .in_use()
                .for_each(|cache| _ = cache.flush_remotely(&self.backend, 0, true));
        }
    }
}
