//! How the capacities of a cache's stacks move.
//!
//! A capacity starts at zero, and doubles with each miss until it holds a batch. From there it grows only by blocks that
//! overflowed and were then missed, since more room would have saved both misses. So a thread that only allocates or
//! only frees holds little. Each epoch halves it.
//!
//! The quota bounds what a cache holds *when it misses*. That is what it wastes: the heap must have that much more to serve
//! the miss. A thread that frees many blocks and then takes them all again misses only when its cache is nearly empty, so
//! it may cache them all.

use super::Cache;
use super::class_state::Miss;
use super::slots::MAX_BLOCKS;
use crate::hosted::backend::router::Backend;
use crate::hosted::common::size_class::Class;
use crate::hosted::small::slab::Cut;
use crate::os::fence;

/// The bytes of a batch, the most that a refill brings. It shares the cost of a lock among at least four blocks of 4 KiB.
const BATCH: usize = 16 << 10;
/// The fewest slow calls between two counts of what a cache holds. A count takes about as long as two such calls.
const CALLS_A_COUNT: u32 = 64;

/// The blocks of a batch.
#[inline(always)]
pub(super) fn batch(class: Class) -> usize {
    (BATCH as u32 / class.size() as u32).clamp(1, MAX_BLOCKS as u32 / 2) as usize
}

impl Cache {
    /// Raises the capacity of `class` after a miss, if that calls for it and the quota allows.
    #[inline(always)]
    pub(super) fn grow(&self, class: Class, miss: Miss, backend: &Backend) -> bool {
        let (state, old) = (self.state(class), self.state(class).capacity());
        // A higher capacity is no use if the backend gave less than there was room for.
        let is_starved = miss == Miss::Empty && state.was_short.get();
        let is_starting =
            old == 0 || (2 * old * class.size() <= BATCH && old < MAX_BLOCKS / 2 && !is_starved);
        let has_missed_spilled = miss == Miss::Empty && state.spilled.get() > 0 && old < MAX_BLOCKS;
        let may_have_credit = self.credit.get() > 0
            || self.timer.slow_calls().wrapping_sub(self.counted_at.get()) >= CALLS_A_COUNT;
        if class.is_small() && old == 0 {
            // A small class always gets the capacity for one row.
            return self.raise_capacity(class, Cut::of(class).row());
        }
        (is_starting || has_missed_spilled)
            && may_have_credit
            && self.grow_on_credit(class, miss, is_starting, backend)
    }

    #[inline(never)]
    fn grow_on_credit(&self, class: Class, miss: Miss, is_starting: bool, backend: &Backend) -> bool {
        if self.credit.get() <= 0 {
            self.renew_credit(miss, backend);
        }
        let (state, spilled) = (self.state(class), usize::from(self.state(class).spilled.get()));
        let old = state.capacity();
        let new = (old + if is_starting { old } else { spilled.min(batch(class)) }).clamp(1, MAX_BLOCKS);
        let bytes = (new - old) * class.size();
        if self.credit.get() <= 0 || self.allowed.get() + bytes > backend.quota.most() {
            return false;
        }
        self.credit.set(self.credit.get() - bytes.cast_signed());
        state.spilled.set(spilled.saturating_sub(new - old) as u16);
        (is_starting || self.has_slots_to_spare()) && self.raise_capacity(class, new)
    }

    /// Counts what the cache holds. Its capacities may then grow by what that is short of the quota. A cache that misses
    /// with twice its quota has the capacity of one class halved.
    #[cold]
    fn renew_credit(&self, miss: Miss, backend: &Backend) {
        let slow_calls =
            self.timer.slow_calls().wrapping_sub(self.counted_at.replace(self.timer.slow_calls()));
        let misses = slow_calls.saturating_add(self.moved.take());
        let allocations =
            self.timer.allocations().wrapping_sub(self.allocations_then.replace(self.timer.allocations()));
        let held: usize = Class::all().map(|class| self.bytes_of(class)).sum();
        // With no fence, nobody can flush a thread that sleeps. So there the quota bounds what it could hold, and a cache
        // that churns is about half full.
        let held = if fence::has_heavy() { held } else { held.max(self.allowed.get() / 2) };
        let quota = backend.quota.of(held, (misses, allocations), &self.is_sharer, &backend.budget);
        self.credit.set(quota.cast_signed() - held.cast_signed());
        if miss == Miss::Empty && held > 2 * quota {
            let last = self.halved.get();
            let mut classes = Class::all().skip(last).chain(Class::all().take(last));
            if let Some(class) = classes.find(|&class| self.bytes_of(class) > BATCH) {
                let capacity = self.state(class).capacity() / 2;
                self.give_back(class, self.filled(class).len().saturating_sub(capacity), backend);
                self.set_capacity(class, capacity.min(self.state(class).capacity()));
                self.halved.set(class.index());
            }
        }
    }

    /// Notes that a batch of `blocks` has moved. Each medium one is cut or merged, which takes about as long as a miss. A
    /// slab takes or gives four in that time.
    #[inline(always)]
    pub(super) fn count_moved(&self, class: Class, blocks: usize) {
        let misses = if class.is_small() { blocks / 4 } else { blocks };
        self.moved.set(self.moved.get().saturating_add(misses as u32));
    }

    /// Gives up to `count` of the newest blocks to the backend, and tells how many.
    #[inline(always)]
    pub(super) fn give_back(&self, class: Class, count: usize, backend: &Backend) -> usize {
        #[inline(never)]
        fn give_some(cache: &Cache, class: Class, count: usize, backend: &Backend) -> usize {
            let blocks = cache.take_newest(class, count);
            cache.count_moved(class, blocks.len());
            // SAFETY: cached blocks are the backend's, suit their class, and are unused.
            unsafe { backend.give_many(cache.home(), class, blocks) };
            blocks.len()
        }
        if count == 0 { 0 } else { give_some(self, class, count, backend) }
    }
}
