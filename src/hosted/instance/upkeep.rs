//! Upkeep: the work that no request asks for. Any thread that checks the clock does a bounded share of it.
//!
//! Each epoch begins a *pass*, which flushes the caches of sleeping threads. If the controller's period is over too, it
//! goes on to split sparse slabs and purge stale pages. And when an arena has to grow, some caches are flushed at once.

use super::Instance;
use super::thread_list::{Stage, ThreadList};
use crate::hosted::arena::shape::STEP;
use crate::hosted::arena::shards::Home;
use crate::hosted::backend::purge::Cursor;
use crate::hosted::cache::Cache;
use crate::hosted::cache::remote_flush::{GROUP, RemoteFlush};
use crate::hosted::cache::timer::PAUSE_MS;
use crate::hosted::common::budget::Purge;
use crate::hosted::common::controller::{EPOCH_MS, HORIZON_MS};
use crate::hosted::common::effort::{Effort, SHARE};
use crate::hosted::common::size_class::{Class, SMALL_COUNT};
use crate::os;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

impl Instance {
    /// Checks the clock for the thread of `cache`, and does what is due. A thread that has paused does up to 17 shares,
    /// about 2% of its time, so that one call a second is enough.
    ///
    /// # Safety
    /// `cache` is this thread's in this instance.
    #[inline]
    pub(crate) unsafe fn check_clock(&self, cache: Option<&Cache>, is_allocating: bool) {
        let (now, backend) = (os::now_ms(), &self.backend);
        let elapsed = cache.map_or(0, |cache| cache.timer.restart(now, is_allocating));
        if self.is_in_pass.load(Relaxed)
            || backend.epochs.is_over(now)
            || cache.is_some_and(|it| it.is_due(backend))
        {
            let shares = 1 + elapsed.min(EPOCH_MS / 2) / PAUSE_MS;
            // SAFETY: the caller guarantees that the cache is this thread's.
            unsafe { self.keep_up(now, cache, Effort::new(shares as usize * SHARE)) };
        }
    }

    /// Begins a pass if it is time, and goes on with it for as long as the `effort` lasts, unless another thread has
    /// the list's lock. Tells whether the pass is complete.
    ///
    /// # Safety
    /// `cache` is this thread's in this instance.
    #[cold]
    pub(crate) unsafe fn keep_up(&self, now: u32, cache: Option<&Cache>, mut effort: Effort) -> bool {
        let (backend, mut threads) = (&self.backend, self.caches.try_lock());
        if let Some(threads) = threads.as_mut().filter(|it| matches!(it.stage, Stage::Done))
            && backend.epochs.is_over(now)
        {
            self.begin_pass(threads, now);
        }
        if let Some(cache) = cache.filter(|cache| cache.is_due(backend)) {
            // SAFETY: the caller guarantees that this is the cache's owner.
            unsafe { cache.flush(backend) };
        }
        let Some(mut threads) = threads else { return false };
        while !effort.is_spent() && !matches!(threads.stage, Stage::Done) {
            threads.stage = self.step(&mut threads, now, &mut effort);
        }
        let is_done = matches!(threads.stage, Stage::Done);
        self.is_in_pass.store(!is_done, Relaxed);
        cache.filter(|_| !is_done).inspect(|cache| cache.timer.hurry());
        is_done
    }

    fn begin_pass(&self, threads: &mut ThreadList, now: u32) {
        let budget = &self.backend.budget;
        self.backend.epochs.begin(now);
        budget.controller.set_shrinking(false);
        if now.wrapping_sub(threads.forgot_at) >= HORIZON_MS {
            threads.forgot_at = now;
            budget.controller.forget(budget.purgeable());
        }
        // The system may have refused a fence since.
        self.update_quota(threads);
        threads.stage = Stage::Caches(0);
    }

    /// Does some of the pass's stage, and tells where to go on.
    fn step(&self, threads: &mut ThreadList, now: u32, effort: &mut Effort) -> Stage {
        let (backend, controller) = (&self.backend, &self.backend.budget.controller);
        match threads.stage {
            Stage::Done => Stage::Done,
            Stage::Caches(from) => {
                let rest = self.flush_remotely(threads, from, effort, &mut |cache| {
                    cache.is_asleep(backend).then_some(0)
                });
                let elapsed = now.wrapping_sub(threads.period_began);
                match rest {
                    Some(rest) => Stage::Caches(rest),
                    None if elapsed < controller.period_ms() => Stage::Done,
                    None => {
                        (threads.period_began, threads.last_period_ms) = (now, elapsed.min(HORIZON_MS));
                        Stage::Bins(0, None)
                    }
                }
            }
            Stage::Bins(number, job) => {
                let (shard, class) =
                    (number / (SMALL_COUNT - 1), Class::all_small().nth(number % (SMALL_COUNT - 1)));
                let Some(class) = class.filter(|_| backend.arenas.in_use().contains(&shard)) else {
                    return Stage::Pages(Cursor::default());
                };
                let mut job = job.unwrap_or_else(|| backend.bins.review(shard, class));
                if !job.is_done() {
                    backend.bins.work_on((shard, class), &mut job, effort, backend.source());
                }
                if job.is_done() { Stage::Bins(number + 1, None) } else { Stage::Bins(number, Some(job)) }
            }
            Stage::Pages(mut cursor) => {
                controller
                    .count_purge(backend.purge(Purge::Stale, &mut cursor, effort), threads.last_period_ms);
                if effort.is_spent() { Stage::Pages(cursor) } else { Stage::Done }
            }
        }
    }

    /// Flushes the active caches from the address `from` on, for as long as the `effort` lasts, and tells where to go
    /// on. `least` gives the fewest bytes for which a cache is flushed, or none to leave it alone.
    fn flush_remotely(
        &self,
        threads: &mut ThreadList,
        mut from: usize,
        effort: &mut Effort,
        least: &mut dyn FnMut(&Cache) -> Option<usize>,
    ) -> Option<usize> {
        let is_patient = effort.is_unbounded();
        // SAFETY: the caches come from this instance's list, which is borrowed through its lock.
        let mut flush = unsafe { RemoteFlush::new(&self.backend) };
        let rest = loop {
            let Some(cache) = threads.list.active_from(from) else { break None };
            if effort.is_spent() {
                break Some(from);
            }
            // To look at the stacks of a cache reads about 16 lines.
            effort.count_visits(1 + least(cache).map_or(0, |least| 16 + flush.add(cache, least, is_patient)));
            threads.list.follow(cache);
            from = ptr::from_ref(cache).addr() + 1;
        };
        flush.finish();
        rest
    }

    /// Flushes some caches of threads that are not running, if the arena of `home` has just had to grow. `own` is this
    /// thread's cache.
    #[inline(always)]
    pub(crate) fn follow_growth(&self, home: Home, own: Option<&Cache>) {
        if self.backend.arenas.take_growth(home) {
            self.flush_still_caches(own);
        }
    }

    /// Visits the next few caches, and flushes those that hold at least a [`STEP`] and whose threads have made no slow
    /// call since the last visit.
    #[cold]
    fn flush_still_caches(&self, own: Option<&Cache>) {
        let Some(mut threads) = self.caches.try_lock() else { return };
        let (from, mut effort) = (threads.visited, Effort::of_visits(4 * GROUP));
        let least = &mut |cache: &Cache| (!cache.is(own) && cache.has_been_still()).then_some(STEP);
        threads.visited = self.flush_remotely(&mut threads, from, &mut effort, least).unwrap_or(0);
    }

    /// Flushes every cache, whether or not its thread is asleep. `own` is this thread's.
    ///
    /// # Safety
    /// `own` is this thread's in this instance.
    pub(crate) unsafe fn flush_all_caches(&self, own: Option<&Cache>) {
        self.backend.epochs.advance();
        // SAFETY: the caller guarantees that this is the cache's owner.
        own.inspect(|own| unsafe { own.flush(&self.backend) });
        let mut effort = Effort::UNBOUNDED;
        self.flush_remotely(&mut self.caches.lock(), 0, &mut effort, &mut |cache| {
            (!cache.is(own)).then_some(0)
        });
    }
}
