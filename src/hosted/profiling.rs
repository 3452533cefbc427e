//! Starting and stopping an allocator's profile, and copying it.

use super::SnugAlloc;
use super::cache::Cache;
use super::common::exemption::threads::exempting_this;
use super::instance::Instance;
use super::instance::all_locks::AllLocks;
use super::instance::registry::{self, REGISTRY};
use super::profile::sampler::Plan;
use super::thread::local::Local;
use super::thread::with_local;
use crate::os::{Hold, MapError, MappedVec, Taker, with_no_signals};
use core::sync::atomic::Ordering::Relaxed;

pub(crate) enum Refusal {
    IsRunning,
    /// This is a signal handler, which has interrupted a call.
    IsInterrupted,
    NoMemory,
}

/// A thread of the C library that has bound its cache passes no gate. So its next call is made a slow one, which unbinds it.
fn unbind_threads(instance: &Instance) {
    with_no_signals(|| {
        // The metrics take a cache that is marked for one that is empty.
        // SAFETY: no cache is given as this thread's.
        unsafe { instance.flush_all_caches(None) };
        instance.caches.lock().in_use().for_each(Cache::close_fast_paths);
    });
}

impl SnugAlloc {
    /// Takes every lock, and brings the pinned bytes and the resident memory of the running profile up to date.
    fn lock_and_measure(&self) -> Option<AllLocks> {
        let instance = self.lockable()?;
        let is_own = instance.sampler.lock().own().is_some();
        let (resident, locks) = (is_own.then(|| instance.resident()), AllLocks::new(instance));
        if let Some((profile, resident)) = instance.sampler.lock().running().zip(resident) {
            profile.measure(resident, |address| locks.pinned_by(address));
        }
        Some(locks)
    }

    /// Every lock is held, or this is the child of a `fork`, which has one thread.
    pub(crate) fn set_profile(&self, id: Option<usize>) {
        self.instance().inspect(|instance| instance.is_profiled.store(id.is_some(), Relaxed));
        self.gates.set_profile(id);
        self.gates.follow(self.id.load(Relaxed), self.sized_id.get());
    }

    pub(crate) fn start_sampling(&self, plan: Plan) -> Result<(), Refusal> {
        self.instance_or_new().ok_or(Refusal::NoMemory)?;
        let instance = self.lockable().ok_or(Refusal::IsInterrupted)?;
        let (id, was_profiled) = (REGISTRY.lock().new_id().ok_or(Refusal::NoMemory)?, self.is_profiling());
        {
            let (_locks, mut sampler) = (AllLocks::new(instance), instance.sampler.lock());
            if sampler.own().is_some() {
                return Err(Refusal::IsRunning);
            }
            sampler.start(id, plan).ok_or(Refusal::NoMemory)?;
            self.set_profile(Some(id));
        }
        if !was_profiled {
            unbind_threads(instance);
        }
        Ok(())
    }

    /// Pauses this process's running profile, or has it go on. It tells whether that was paused, if there is one.
    pub(crate) fn pause_sampling(&self, is_paused: bool) -> Option<bool> {
        let sampler = &self.lockable()?.sampler;
        let swap = || sampler.lock().own().map(|it| core::mem::replace(&mut it.is_paused, is_paused));
        with_no_signals(swap)
    }

    /// The interval of the profile that the child of a `fork` has inherited, and whether that is paused.
    pub(crate) fn inherited_sampling(&self) -> Option<(usize, bool)> {
        let mut sampler = self.lockable().filter(|_| self.is_profiling())?.sampler.lock();
        sampler.running().filter(|it| it.is_inherited()).map(|it| (it.interval, it.is_paused))
    }

    pub(crate) fn stop_sampling(&self) {
        if let Some(locks) = self.lock_and_measure() {
            let mut sampler = locks.instance.sampler.lock();
            if sampler.own().is_some() {
                sampler.stop();
            }
            self.set_profile(None);
        }
    }

    /// The buffer of the running profile or of the last, if there has been one.
    pub(crate) fn copy_buffer(&self) -> Option<Result<MappedVec<u64>, MapError>> {
        let locks = self.lock_and_measure()?;
        locks.instance.sampler.lock().copy()
    }

    /// Brings the buffer of the running profile up to date, and shows a peak if this is one.
    pub(crate) fn measure_buffer(&self) {
        let show_peak =
            self.lock_and_measure().and_then(|locks| locks.instance.sampler.lock().running()?.claim_peak());
        show_peak.inspect(|show| show());
    }
}

impl Local {
    /// Runs `work`, and samples none of the blocks that this thread allocates meanwhile. Not public API.
    #[doc(hidden)]
    pub fn unsampled<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Restore<'local>(&'local Local, bool);
        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                self.0.sampling.is_exempt.set(self.1);
            }
        }
        let _restore = Restore(self, self.sampling.is_exempt.replace(true));
        work()
    }

    /// The same with no cache, so that each block passes the backend, which can exempt it from a limit. Not public API.
    #[doc(hidden)]
    pub fn unsampled_and_uncached<T>(&self, work: impl FnOnce() -> T) -> T {
        self.without_caches(|| self.unsampled(work))
    }
}

/// Enforces every limit in full again. An `exit` handler may have interrupted a call, so its locks are not waited for.
fn end_exemptions() {
    let end = |instance: &Instance| {
        instance.backend.budget.end_exemption();
        if !instance.is_taken_by(Taker::ThisThread) {
            instance.backend.keep_within_limit();
        }
    };
    if !REGISTRY.is_taken_by(Taker::ThisThread) {
        with_local(|local| local.slow_call(|_| registry::visit(0..=usize::MAX, &end)));
    }
}

/// Runs `work`, which writes a profile and must not switch stacks. The blocks that it allocates are not sampled, and do
/// not count against a limit unless they outlive it.
pub(crate) fn unsampled_and_unlimited<T>(work: impl FnOnce() -> T) -> T {
    with_local(|local| local.unsampled_and_uncached(|| exempting_this(work, end_exemptions)))
}
