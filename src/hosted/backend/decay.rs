//! When dirty memory goes back to the system.
//!
//! - By age: after one or two [`Epochs`].
//! - As the program frees it, if most of a large heap is dirty, unless the program has shown that it soon wants it
//!   again: see [`Tide`].
//! - At once, if it is in excess of what the program has ever needed: see [`Headroom`].
//!
//! All of it also goes at a `trim()`, and before any request fails.

use crate::hosted::common::budget::{Budget, Purge};
use crate::os;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};

pub(crate) const EPOCH_MS: u32 = 400;
/// The least by which used and dirty memory together may pass the peak of used memory.
const HEADROOM: usize = 1 << 20;
/// With this much dirty, threads look at the clock more often.
pub(crate) const MUCH_DIRTY: usize = 16 << 20;
/// The tide turns when this much is dirty, and more than is used. A smaller heap goes back by age alone.
const HIGH_WATER: usize = 48 << 20;
/// It leaves this much dirty, or an eighth of what is used.
const LOW_WATER: usize = 2 << 20;
/// Less than this is not worth a system call.
const LEAST_RETURN: usize = 256 << 10;
/// Memory that is wanted again within this time should not have gone back.
const SOON_MS: u32 = 2000;

fn returnable(budget: &Budget) -> usize {
    budget.dirty().saturating_sub(budget.refused())
}

/// How far what is held may pass the peak of what is used: by a thirty-second, or by up to an eighth in a program
/// that keeps paying for that with page faults. All zeros is a new one. Relaxed: it is a hint.
pub(crate) struct Headroom {
    /// The excess that has gone back, halved each epoch.
    shed: AtomicUsize,
}

impl Headroom {
    /// The dirty bytes to give back now, so that memory of the wrong shape does not raise the peak.
    #[inline]
    pub(super) fn excess(&self, budget: &Budget) -> Option<usize> {
        let peak = budget.peak();
        let headroom = (self.shed.load(Relaxed) / 4).min(peak / 8).max(peak / 32).max(HEADROOM);
        let capacity = peak.saturating_add(headroom).max(budget.excused()).min(budget.allowed());
        let excess = budget.used().saturating_add(returnable(budget)).saturating_sub(capacity);
        // A little more than needed, so that the next request finds room.
        (excess > 0).then(|| excess + (budget.limit() / 32).min(LEAST_RETURN))
    }

    pub(super) fn count_shed(&self, bytes: usize) {
        self.shed.store(self.shed.load(Relaxed).saturating_add(bytes), Relaxed);
    }

    pub(crate) fn age(&self) {
        self.shed.store(self.shed.load(Relaxed) / 2, Relaxed);
    }
}

/// Whether the heap is being emptied, and what was learnt from the last time. All zeros is a new one. The fields are
/// relaxed: they are hints, and a lost update only gives back a little more or less.
pub(crate) struct Tide {
    is_ebbing: AtomicBool,
    /// The dirty bytes that the program is known to want again.
    hold: AtomicUsize,
    /// The bytes that went back with the last ebb, when that was, and what was held afterwards.
    returned: AtomicUsize,
    returned_at: AtomicU32,
    trough: AtomicUsize,
    /// The dirty bytes at which it is worth looking for long runs again, after there were few.
    next_look: AtomicUsize,
}

impl Tide {
    /// The dirty bytes to give back, now that the program has freed some.
    #[inline]
    pub(super) fn surplus(&self, budget: &Budget) -> Option<usize> {
        (budget.dirty() >= self.next_look.load(Relaxed)).then(|| self.unwanted(budget))?
    }

    #[inline]
    pub(super) fn unwanted(&self, budget: &Budget) -> Option<usize> {
        let unwanted = returnable(budget).saturating_sub(self.hold.load(Relaxed));
        if unwanted < LOW_WATER + LEAST_RETURN {
            return None;
        }
        if !self.is_ebbing.load(Relaxed) {
            (unwanted > HIGH_WATER.max(budget.used())).then(|| self.is_ebbing.store(true, Relaxed))?;
        }
        unwanted.checked_sub(LOW_WATER.max(budget.used() / 8)).filter(|&surplus| surplus >= LEAST_RETURN)
    }

    pub(super) fn count_returned(&self, bytes: usize, were_few: bool, budget: &Budget) {
        let next_look = budget.dirty() + (budget.dirty() / 32).max(LEAST_RETURN);
        self.next_look.store(if were_few { next_look } else { 0 }, Relaxed);
        self.returned.store(self.returned.load(Relaxed).saturating_add(bytes), Relaxed);
        self.returned_at.store(os::now_ms(), Relaxed);
        self.trough.store(budget.held(), Relaxed);
    }

    /// Sees whether the program has taken back memory that went with the ebb.
    #[inline]
    pub(super) fn watch_growth(&self, budget: &Budget) {
        if self.returned.load(Relaxed) > 0 && budget.held() > self.trough.load(Relaxed) + LEAST_RETURN {
            self.learn(budget);
        }
    }

    #[cold]
    fn learn(&self, budget: &Budget) {
        let (returned, held, now) = (self.returned.load(Relaxed), budget.held(), os::now_ms());
        let is_soon = now.wrapping_sub(self.returned_at.swap(now, Relaxed)) <= SOON_MS;
        let regrown = held.saturating_sub(self.trough.swap(held, Relaxed)).min(returned);
        if is_soon {
            self.hold.store(self.hold.load(Relaxed).saturating_add(regrown), Relaxed);
        }
        self.returned.store(if is_soon { returned - regrown } else { 0 }, Relaxed);
        self.is_ebbing.store(false, Relaxed);
        self.next_look.store(0, Relaxed);
    }

    /// Notes that `bytes` went back because nobody wanted them for an epoch, or asked to be rid of them.
    pub(super) fn count_aged(&self, bytes: usize, budget: &Budget) {
        if bytes > 0 {
            self.next_look.store(0, Relaxed);
            self.hold.store(self.hold.load(Relaxed).saturating_sub(bytes), Relaxed);
            self.trough.store(budget.held(), Relaxed);
        }
    }
}

/// When the epoch began, and a count that rises with each. Relaxed: they publish nothing.
pub(crate) struct Epochs {
    began: AtomicU32,
    count: AtomicU32,
}

impl Epochs {
    pub(super) fn starting_now() -> Self {
        Epochs { began: AtomicU32::new(os::now_ms()), count: AtomicU32::new(0) }
    }

    #[inline]
    pub(crate) fn current(&self) -> u32 {
        self.count.load(Relaxed)
    }

    /// Has every thread empty its cache when it next looks.
    pub(crate) fn advance(&self) {
        self.count.fetch_add(1, Relaxed);
    }

    /// What to purge, if the epoch is over.
    #[inline]
    pub(crate) fn due(&self, now: u32) -> Option<Purge> {
        match now.wrapping_sub(self.began.load(Relaxed)) {
            age if age < EPOCH_MS => None,
            age if age < 2 * EPOCH_MS => Some(Purge::Stale),
            // A thread that read the clock just before another began the epoch gets a small negative age.
            age if age >= u32::MAX - 60_000 => None,
            // After a whole epoch with no call, everything dirty is old.
            _ => Some(Purge::All),
        }
    }

    pub(crate) fn begin(&self, now: u32) {
        self.began.store(now, Relaxed);
        self.advance();
    }
}
