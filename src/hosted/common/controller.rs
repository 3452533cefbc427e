//! The controller, which decides how much freed memory stays resident, and for how long.
//!
//! Dirty pages go back to the system in two ways. Those beyond the *allowance* go as the program frees them, and any
//! that stay dirty for a whole *period* go then. Both figures start low, and rise when the program faults in memory
//! soon after a purge: the allowance by as many bytes, and the period towards twice the time that they were free.
//!
//! The program may set the period instead. Then there is no allowance to exceed, unless the period is zero.

use super::effort::SHARE;
use super::hardened::KEEPS_DIRTY_MAPPINGS;
use crate::os;
use crate::support::sync::{AtomicBool, AtomicU32, AtomicUsize};
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

/// The time between two passes of upkeep, and the shortest period. A burst is then gone within a second.
pub(crate) const EPOCH_MS: u32 = 400;
/// How long a purge is remembered, and the longest period. To fault in even a GiB once in this time costs a few percent.
pub(crate) const HORIZON_MS: u32 = 10_000;
/// The dirty bytes that need no allowance, beyond as many as are used. A program whose heap swings by less never faults
/// pages in again to earn an allowance, and one that sleeps after a burst keeps no more.
pub(crate) const SLACK: usize = 3 * SHARE;

/// Stand for a period that the program has not set, and for one that never ends. Times wrap, so the latter is half their range.
const LEARNT: u32 = u32::MAX;
const FOR_EVER: u32 = i32::MAX as u32;

/// The fields are relaxed and take no lock: a lost update only purges a little more or less.
pub(crate) struct Controller {
    /// The dirty bytes up to which there is no excess. It follows from the next two, which the program sets.
    slack: AtomicUsize,
    set_period_ms: AtomicU32,
    /// The dirty bytes that stay for ever.
    kept: AtomicUsize,
    /// The longest mapping that is kept among those.
    longest_kept: AtomicUsize,
    allowance: AtomicUsize,
    /// How much longer than an epoch the period is.
    delay_ms: AtomicU32,
    /// The bytes that were purged and have not been faulted in since, and when they were freed, on average.
    purged: AtomicUsize,
    freed_at: AtomicU32,
    /// The most dirty bytes since the last [`forget`](Self::forget).
    most_dirty: AtomicUsize,
    is_shrinking: AtomicBool,
}

/// `value` times `part / whole`, where `part` is at most `whole`.
fn scale(value: u32, part: usize, whole: usize) -> u32 {
    (u64::from(value).saturating_mul(part as u64) / whole.max(1) as u64) as u32
}

impl Controller {
    pub(crate) const fn new() -> Self {
        Controller {
            slack: AtomicUsize::new(SLACK),
            set_period_ms: AtomicU32::new(LEARNT),
            kept: AtomicUsize::new(0),
            longest_kept: AtomicUsize::new(0),
            allowance: AtomicUsize::new(0),
            delay_ms: AtomicU32::new(0),
            purged: AtomicUsize::new(0),
            freed_at: AtomicU32::new(0),
            most_dirty: AtomicUsize::new(0),
            is_shrinking: AtomicBool::new(false),
        }
    }

    pub(crate) fn set_delay(&self, delay: Option<Duration>) {
        self.set_period_ms
            .store(delay.map_or(LEARNT, |it| it.as_millis().min(FOR_EVER.into()) as u32), Relaxed);
        self.update_slack();
    }

    pub(crate) fn set_kept(&self, bytes: usize) {
        self.kept.store(bytes, Relaxed);
        self.update_slack();
    }

    pub(crate) fn keep_mappings(&self, len: usize) {
        self.longest_kept.fetch_max(len, Relaxed);
    }

    /// Whether a mapping of `len` bytes may keep what its block frees. A program that has glibc keep much of its heap still expects
    /// mappings to go back, unless it has said otherwise.
    #[inline]
    pub(crate) fn may_keep_mapping(&self, len: usize) -> bool {
        KEEPS_DIRTY_MAPPINGS && (self.kept.load(Relaxed) <= SLACK || len <= self.longest_kept.load(Relaxed))
    }

    fn update_slack(&self) {
        let least = match self.set_period_ms.load(Relaxed) {
            LEARNT => SLACK,
            0 => 0,
            _ => usize::MAX,
        };
        self.slack.store(least.max(self.kept.load(Relaxed)), Relaxed);
        self.set_shrinking(false);
    }

    /// Whether the program wants freed pages to go back at once.
    pub(crate) fn is_eager(&self) -> bool {
        self.set_period_ms.load(Relaxed) == 0
    }

    /// Whether the program wants that many `dirty` bytes to stay for ever.
    pub(crate) fn keeps(&self, dirty: usize) -> bool {
        self.set_period_ms.load(Relaxed) == FOR_EVER || (1..=self.kept.load(Relaxed)).contains(&dirty)
    }

    /// How many of the `dirty` bytes are to go back now.
    #[inline]
    pub(crate) fn excess(&self, dirty: usize, used: usize) -> usize {
        let beyond_slack = dirty.saturating_sub(self.slack.load(Relaxed));
        if beyond_slack == 0 || self.is_eager() {
            return beyond_slack;
        }
        if dirty > self.most_dirty.load(Relaxed) {
            self.most_dirty.store(dirty, Relaxed);
        }
        // A heap that churns has holes in proportion to its size, and reuses them. One that is shrinking does not.
        let holes = if self.is_shrinking() { used / 8 } else { used };
        beyond_slack.saturating_sub(holes).saturating_sub(self.allowance.load(Relaxed))
    }

    /// Whether the program has lately faulted in again more purged bytes than the slack.
    pub(crate) fn expects_reuse(&self) -> bool {
        self.allowance.load(Relaxed) > SLACK
    }

    /// For how long a page may stay dirty.
    pub(crate) fn period_ms(&self) -> u32 {
        match self.set_period_ms.load(Relaxed) {
            LEARNT | FOR_EVER => self.learnt_period_ms(),
            millis => millis,
        }
    }

    fn learnt_period_ms(&self) -> u32 {
        EPOCH_MS + self.delay_ms.load(Relaxed)
    }

    /// Whether an excess has been purged in this epoch, and the program has faulted nothing in since.
    #[inline]
    pub(crate) fn is_shrinking(&self) -> bool {
        self.is_shrinking.load(Relaxed)
    }

    pub(crate) fn set_shrinking(&self, is_so: bool) {
        if self.is_shrinking() != is_so {
            self.is_shrinking.store(is_so, Relaxed);
        }
    }

    /// The purged bytes that are remembered at `now`, and for how long they have been free.
    fn remembered(&self, now: u32) -> (usize, u32) {
        // Another thread may have read the clock a little later.
        let age = now.wrapping_sub(self.freed_at.load(Relaxed)).cast_signed().max(0).cast_unsigned();
        (if age <= HORIZON_MS { self.purged.load(Relaxed) } else { 0 }, age)
    }

    /// Notes that `bytes` have gone back, which the program freed `age_ms` ago.
    pub(crate) fn count_purge(&self, bytes: usize, age_ms: u32) {
        let now = os::now_ms();
        let (earlier, earlier_age) = self.remembered(now);
        let total = earlier.saturating_add(bytes);
        let mean_age = scale(earlier_age, earlier, total) + scale(age_ms, bytes, total);
        self.purged.store(total, Relaxed);
        self.freed_at.store(now.wrapping_sub(mean_age), Relaxed);
    }

    /// Notes that the program has been given `bytes` of pages that are not resident.
    #[inline]
    pub(crate) fn count_fault(&self, bytes: usize) {
        if bytes > 0 && self.purged.load(Relaxed) > 0 {
            self.learn(bytes);
        }
    }

    #[cold]
    fn learn(&self, faulted: usize) {
        let (purged, age) = self.remembered(os::now_ms());
        let refaulted = faulted.min(purged);
        self.set_shrinking(false);
        self.purged.store(purged - refaulted, Relaxed);
        self.allow(refaulted);
        // The period rises by the part of the purged bytes that came back. A few pages alone hardly move it.
        let shortfall = age.saturating_mul(2).min(HORIZON_MS).saturating_sub(self.learnt_period_ms());
        let rise = scale(shortfall, refaulted, purged.saturating_add(SHARE));
        self.delay_ms.store((self.delay_ms.load(Relaxed) + rise).min(HORIZON_MS - EPOCH_MS), Relaxed);
    }

    /// Raises the allowance by `bytes` that the program has freed and then needed again.
    pub(crate) fn allow(&self, bytes: usize) {
        self.allowance.store(self.allowance.load(Relaxed).saturating_add(bytes), Relaxed);
    }

    /// Drops what the program has not needed since the last call, which was about [`HORIZON_MS`] ago: the allowance
    /// that it did not fill, and the longer period if it has not come back for what was purged.
    pub(crate) fn forget(&self, dirty: usize) {
        let most_dirty = self.most_dirty.swap(dirty, Relaxed);
        self.allowance.store(self.allowance.load(Relaxed).min(most_dirty), Relaxed);
        if most_dirty <= SLACK && self.remembered(os::now_ms()).0 == 0 {
            let (unwanted, delay) = (self.purged.swap(0, Relaxed), self.delay_ms.load(Relaxed));
            self.delay_ms.store(scale(delay, SHARE, unwanted.saturating_add(SHARE)), Relaxed);
        }
    }

    /// Returns the allowance and the period to their initial values.
    pub(crate) fn reset(&self) {
        self.allowance.store(0, Relaxed);
        self.delay_ms.store(0, Relaxed);
        self.purged.store(0, Relaxed);
        self.set_shrinking(false);
    }
}
