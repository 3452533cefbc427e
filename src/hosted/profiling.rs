//! Starting and stopping an allocator's profile, and copying it.

use super::SnugAlloc;
use super::common::exemption::threads::exempting_this;
use super::instance::Instance;
use super::instance::all_locks::AllLocks;
use super::instance::registry::{self, REGISTRY};
use super::profile::sampler::Plan;
use super::thread::local::Local;
use super::thread::with_local;
use crate::os::{Hold, MapError, MappedVec, Taker};
use core::sync::atomic::Ordering::Relaxed;

pub(crate) enum Refusal {
    IsRunning,
    NoMemory,
}

impl SnugAlloc {
    /// Takes every lock, and brings the pinned bytes and the resident memory of the running profile up to date.
    fn lock_and_measure(&self) -> Option<AllLocks> {
        let instance = self.lockable()?;
        let is_own = instance.sampler.lock().running().is_some_and(|profile| !profile.is_inherited());
        let (resident, locks) = (is_own.then(|| instance.resident()), AllLocks::new(instance));
        if let Some((profile, resident)) = instance.sampler.lock().running().zip(resident) {
            profile.measure(resident, |address| locks.pinned_by(address));
        }
        Some(locks)
    }

    /// Every lock is held, or this is the child of a `fork`, which has one thread.
    pub(crate) fn set_profile(&self, id: Option<usize>) {
        self.gates.set_profile(id);
        self.gates.follow(self.id.load(Relaxed), self.sized_id.get());
    }

    pub(crate) fn start_sampling(&self, plan: Plan) -> Result<(), Refusal> {
        self.instance_or_new().ok_or(Refusal::NoMemory)?;
        let id = REGISTRY.lock().new_id().ok_or(Refusal::NoMemory)?;
        let locks = self.lock_all().ok_or(Refusal::NoMemory)?;
        let mut sampler = locks.instance.sampler.lock();
        if sampler.running().is_some() {
            return Err(Refusal::IsRunning);
        }
        sampler.start(id, plan).ok_or(Refusal::NoMemory)?;
        self.set_profile(Some(id));
        Ok(())
    }

    pub(crate) fn stop_sampling(&self) {
        if let Some(locks) = self.lock_and_measure() {
            locks.instance.sampler.lock().stop();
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
    // With no cache, each of this thread's blocks passes the backend, which counts it.
    with_local(|local| local.without_caches(|| exempting_this(|| local.unsampled(work), end_exemptions)))
}
