//! Upkeep: the work that no request asks for. Any thread that checks the clock does a bounded share of it.
//!
//! Each epoch begins a *pass*, which flushes the caches of sleeping threads. If the controller's period is over too, it
//! goes on to split sparse slabs and purge stale pages. Near the soft limit it does so in every epoch, and purges all. And
//! when an arena has to grow, some caches are flushed at once.

use super::Instance;
use super::pass::{Pass, Stage};
use crate::hosted::arena::homes::Home;
use crate::hosted::arena::shape::STEP;
use crate::hosted::backend::purge::Cursor;
use crate::hosted::cache::Cache;
use crate::hosted::cache::list::CacheList;
use crate::hosted::cache::remote_flush::{GROUP, RemoteFlush};
use crate::hosted::cache::timer::PAUSE_MS;
use crate::hosted::common::budget::Purge;
use crate::hosted::common::controller::{EPOCH_MS, HORIZON_MS};
use crate::hosted::common::effort::{Effort, SHARE};
use crate::hosted::common::idleness::IDLE_MICROS;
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
        cache.inspect(|cache| backend.arenas.note_call(cache.home()));
        if self.is_in_pass.load(Relaxed)
            || backend.epochs.is_over(now)
            || cache.is_some_and(|it| it.is_due(backend))
        {
            let shares = 1 + elapsed.min(EPOCH_MS / 2) / PAUSE_MS;
            // SAFETY: the caller guarantees that the cache is this thread's.
            unsafe { self.keep_up(now, cache, Effort::new(shares as usize * SHARE)) };
        }
    }

    /// Begins a pass if it is time, and goes on with it for as long as the `effort` lasts, unless another thread is doing
    /// so. Tells whether the pass is complete.
    ///
    /// # Safety
    /// `cache` is this thread's in this instance.
    #[cold]
    pub(crate) unsafe fn keep_up(&self, now: u32, cache: Option<&Cache>, mut effort: Effort) -> bool {
        let backend = &self.backend;
        let mut pass = (self.is_in_pass.load(Relaxed) || backend.epochs.is_over(now))
            .then(|| self.pass.try_lock())
            .flatten();
        if let Some(pass) = pass.as_mut().filter(|it| matches!(it.stage, Stage::Done))
            && backend.epochs.is_over(now)
        {
            self.begin_pass(pass, now);
        }
        if let Some(cache) = cache.filter(|cache| cache.is_due(backend)) {
            // SAFETY: the caller guarantees that this is the cache's owner.
            unsafe { cache.flush(backend) };
            cache.rebalance(&backend.arenas.homes);
        }
        let Some(mut pass) = pass else { return !self.is_in_pass.load(Relaxed) };
        while !effort.is_spent() && !matches!(pass.stage, Stage::Done) {
            let Some(stage) = self.step(&mut pass, now, &mut effort) else { break };
            pass.stage = stage;
        }
        let is_done = matches!(pass.stage, Stage::Done);
        self.is_in_pass.store(!is_done, Relaxed);
        cache.filter(|_| !is_done).inspect(|cache| cache.timer.hurry());
        is_done
    }

    fn begin_pass(&self, pass: &mut Pass, now: u32) {
        let budget = &self.backend.budget;
        self.backend.epochs.begin(now);
        budget.controller.set_shrinking(false);
        budget.observe();
        if now.wrapping_sub(pass.forgot_at) >= HORIZON_MS {
            pass.forgot_at = now;
            budget.controller.forget(budget.purgeable());
        }
        pass.stage = Stage::Caches(0);
    }

    /// Does some of the pass's stage, and tells where to go on, unless another thread has the list of caches.
    fn step(&self, pass: &mut Pass, now: u32, effort: &mut Effort) -> Option<Stage> {
        let (backend, controller) = (&self.backend, &self.backend.budget.controller);
        let is_urgent = controller.is_eager() || backend.budget.held() > backend.budget.soft_limit.near();
        Some(match pass.stage {
            Stage::Done => Stage::Done,
            Stage::Caches(from) => {
                let mut caches = self.caches.try_lock()?;
                // The system may have refused a fence since.
                self.update_quota(&caches);
                let rest = self.flush_remotely(&mut caches, from, effort, &mut |cache| {
                    cache.is_asleep(backend).then(|| backend.arenas.homes.withdraw(&cache.load)).map(|()| 0)
                });
                let elapsed = now.wrapping_sub(pass.period_began);
                match rest {
                    Some(rest) => Stage::Caches(rest),
                    None if elapsed < controller.period_ms() && !is_urgent => Stage::Done,
                    None => {
                        (pass.period_began, pass.last_period_ms) = (now, elapsed.min(HORIZON_MS));
                        Stage::Bins(0, None)
                    }
                }
            }
            Stage::Bins(number, job) => {
                let (shard, class) =
                    (number / (SMALL_COUNT - 1), Class::all_small().nth(number % (SMALL_COUNT - 1)));
                let Some(class) = class.filter(|_| backend.arenas.homes.in_use().contains(&shard)) else {
                    return Some(Stage::Pages(Cursor::default()));
                };
                let mut job = job.unwrap_or_else(|| backend.bins.review(shard, class));
                effort.count_visits(1);
                if !job.is_done() {
                    backend.bins.work_on((shard, class), &mut job, effort, backend.source());
                }
                if job.is_done() { Stage::Bins(number + 1, None) } else { Stage::Bins(number, Some(job)) }
            }
            Stage::Pages(_) if controller.keeps(backend.budget.dirty()) && !is_urgent => Stage::Done,
            Stage::Pages(mut cursor) => {
                let which = if is_urgent { Purge::Dirty } else { Purge::Stale };
                controller.count_purge(backend.purge(which, &mut cursor, effort), pass.last_period_ms);
                if effort.is_spent() { Stage::Pages(cursor) } else { Stage::Done }
            }
        })
    }

    /// Flushes the active caches from the address `from` on, for as long as the `effort` lasts, and tells where to go
    /// on. `least` gives the fewest bytes for which a cache is flushed, or none to leave it alone.
    fn flush_remotely(
        &self,
        caches: &mut CacheList,
        mut from: usize,
        effort: &mut Effort,
        least: &mut dyn FnMut(&Cache) -> Option<usize>,
    ) -> Option<usize> {
        let is_patient = effort.is_unbounded();
        // SAFETY: the caches come from this instance's list, which is borrowed through its lock.
        let mut flush = unsafe { RemoteFlush::new(&self.backend) };
        let rest = loop {
            let Some(cache) = caches.active_from(from) else { break None };
            if effort.is_spent() {
                break Some(from);
            }
            // To look at the stacks of a cache reads about 16 lines.
            effort.count_visits(1 + least(cache).map_or(0, |least| 16 + flush.add(cache, least, is_patient)));
            caches.follow(cache);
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
            self.backend.transfer_kept(home, 0);
            self.flush_still_caches(own);
        }
    }

    /// Visits the next few caches, and flushes those whose threads are idle. Such a
    /// thread may only be waiting for a processor, so its cache must hold much, unless its work seems to be over. However
    /// many threads grow their arenas, there is one round of visits in the time that shows a thread to be idle.
    #[cold]
    fn flush_still_caches(&self, own: Option<&Cache>) {
        let now = os::now_micros();
        let is_time = now.wrapping_sub(self.visited_at.load(Relaxed)) >= IDLE_MICROS;
        let Some(mut caches) = is_time.then(|| self.caches.try_lock()).flatten() else { return };
        self.visited_at.store(now, Relaxed);
        let (from, mut effort) = (caches.visited, Effort::of_visits(4 * GROUP));
        let least = &mut |cache: &Cache| {
            (!cache.is(own) && cache.timer.idleness.is_idle(now))
                .then(|| if cache.timer.freed_in_a_row() >= STEP { STEP } else { 16 * STEP })
        };
        caches.visited = self.flush_remotely(&mut caches, from, &mut effort, least).unwrap_or(0);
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
