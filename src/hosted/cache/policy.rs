//! What the owner does after a miss: how much it takes or gives back, and how its capacities move.
//!
//! A capacity starts at nothing, and is halved each epoch. A small class's doubles with each miss. A medium class earns
//! bytes with each, so the more often it misses and the smaller its blocks are, the more of them it holds.

use super::Cache;
use super::quota::Quota;
use crate::hosted::arena::block::Block;
use crate::hosted::arena::heap::misuse_at;
use crate::hosted::backend::router::Backend;
use crate::hosted::chunks::chunk::SLAB;
use crate::hosted::common::grant::Order;
use crate::hosted::common::size_class::Class;
use crate::hosted::small::slab::Cut;
use crate::support::misuse::Misuse;
use core::num::NonZeroUsize;
use core::sync::atomic::Ordering::Relaxed;

/// The most bytes and the most blocks in a small class's stack.
const SMALL: [usize; 2] = [32 << 10, 512];
/// The same for one that runs empty after it has overflowed, so that a higher one would have saved both.
const SMALL_IN_CYCLE: [usize; 2] = [128 << 10, 2048];
/// The most blocks in a medium class's stack.
const MEDIUM_BLOCKS: usize = 64;
/// What a miss earns a medium class.
const CREDIT: usize = 4 << 10;
/// The misses for which a medium class rounds up, after a cached block was too small.
const VARIED: u8 = 32;
/// The most bytes of medium blocks that move at once.
const BATCH: usize = 8 << 10;
/// After this many overflows in a row, the thread is taken to be only freeing a small class.
const ONLY_FREEING: u8 = 6;
/// The bytes of slabs that one stack of such a thread may keep from being freed.
const MAX_PINNED: usize = 64 << 10;

impl Cache {
    /// Doubles a small class's capacity, within the bounds and the `quota`. There is always room for one row.
    #[inline]
    fn grow_small(&self, class: Class, [bytes, blocks]: [usize; 2], quota: &Quota) -> bool {
        let (old, size) = (self.state(class).capacity(), class.size());
        let new = (2 * old).max(Cut::of(class).row());
        let is_allowed = || self.allowed(class).get() + (new - old) * size <= quota.small();
        (old == 0 || new <= blocks && new * size <= bytes && is_allowed()) && self.raise_capacity(class, new)
    }

    /// Counts a medium class's miss, and raises its capacity if it has earned that and the `quota` allows.
    #[inline(always)]
    fn grow_medium(&self, class: Class, backend: &Backend, quota: &Quota) -> bool {
        self.timer.count_miss();
        let (state, size, is_costly) = (self.state(class), class.size(), self.timer.are_misses_costly());
        let room = quota.medium(&backend.budget, is_costly).saturating_sub(self.allowed(class).get());
        if room < size || state.capacity() == MEDIUM_BLOCKS {
            return false;
        }
        let credit = state.credit.get() as usize + if is_costly { 8 * CREDIT } else { CREDIT };
        // One at a time, so that the classes share the quota by how often they miss, and not by which came first.
        let has_earned = credit >= size || state.capacity() == 0;
        state.credit.set(if has_earned { 0 } else { credit as u32 });
        has_earned && self.raise_capacity(class, state.capacity() + 1)
    }

    /// Answers a miss of `order`, which is of `class`. Gives a block if the stack could be filled. Otherwise the order
    /// is left as that of the one block to take from the backend.
    #[inline(always)]
    pub(crate) fn refill(
        &self,
        class: Class,
        order: &mut Order,
        backend: &Backend,
        quota: &Quota,
    ) -> Option<NonZeroUsize> {
        let (state, Order { size, align, .. }) = (self.state(class), *order);
        if !self.filled(class).is_empty()
            && let Some(block) = self.clear_top(class, *order, backend)
        {
            return Some(block);
        }
        let count = if class.is_small() {
            // A higher capacity is no use if the backend gave less than there was room for.
            match (state.overflows.replace(0), state.was_short.get() && state.capacity() > 0) {
                (1.., _) => _ = self.grow_small(class, SMALL_IN_CYCLE, quota),
                (0, false) => _ = self.grow_small(class, SMALL, quota),
                (0, true) => {}
            }
            state.capacity().div_ceil(2).min(SMALL[1] / 2).next_multiple_of(Cut::of(class).row())
        } else {
            self.grow_medium(class, backend, quota);
            // A block is cut to measure, unless the class's sizes have lately varied: then it is cut to serve them all.
            let is_repeated = state.last_size.replace(size as u32) == size as u32;
            let is_varied = state.varied.replace(state.varied.get().saturating_sub(1)) > 0;
            order.size = if is_varied && !is_repeated { class.size() } else { size };
            if 2 * order.size > BATCH || !(is_repeated || is_varied) {
                return None;
            }
            (state.capacity() / 2).min(BATCH / order.size)
        };
        self.fill(class, *order, count, backend).then(|| self.pop(class, size, align))?
    }

    /// Deals with a top that could not be popped: it was marked, or too small, or not aligned.
    #[cold]
    fn clear_top(&self, class: Class, order: Order, backend: &Backend) -> Option<NonZeroUsize> {
        if self.was_flushed.load(Relaxed) {
            drop(self.lock_as_owner());
        }
        self.pop(class, order.size, order.align).or_else(|| {
            let misfit = self.stack(class).pop(1, |_| true)?.get();
            if misfit.is_multiple_of(order.align) {
                self.state(class).varied.set(VARIED);
            }
            // SAFETY: a cached block is the backend's, suits its class, and is unused.
            unsafe { backend.give_one(class, misfit) };
            None
        })
    }

    /// Puts up to `count` blocks on a stack, if it is empty, and tells whether it has any then.
    #[inline(never)]
    fn fill(&self, class: Class, order: Order, count: usize, backend: &Backend) -> bool {
        let (floor, room) = self.place(class);
        let slots = room.get(..count.min(self.state(class).capacity())).unwrap_or_default();
        if slots.is_empty() || self.stack(class).height(floor) != 0 {
            return false;
        }
        let taken = slots.get(backend.take_many(self.home(), order, slots)..).unwrap_or_default();
        self.state(class).was_short.set(2 * taken.len() <= slots.len());
        if taken.len() < slots.len() {
            slots.iter().zip(taken).for_each(|(low, high)| low.store(high.load(Relaxed), Relaxed));
        }
        // SAFETY: the stack was empty, only the owner fills it, and its lowest slots hold the blocks.
        unsafe { self.stack(class).set_top(floor, taken.len()) };
        !taken.is_empty()
    }

    /// Ends the program if `block` has just been freed.
    ///
    /// # Safety
    /// It is, or has just been, a block that suits `class`.
    #[inline(always)]
    pub(crate) unsafe fn expect_live(&self, class: Class, block: usize) {
        // SAFETY: the caller's promise, by which a block of a medium class has a header.
        let header = (!class.is_small()).then(|| unsafe { Block::at(block) }.header());
        if let Some(header) = header.filter(|header| !header.is_used()) {
            misuse_at(block, header, None).abort();
        }
        if self.stack(class).has_on_top(block) {
            Misuse::double_free(block, None).abort();
        }
    }

    /// Keeps a block, or else frees it. Either way a second free finds it: on top, or free beside a full stack.
    ///
    /// # Safety
    /// As for [`push`](Self::push); `backend` is the owner's.
    #[inline(always)]
    pub(crate) unsafe fn push_slowly(&self, class: Class, block: usize, backend: &Backend, quota: &Quota) {
        if self.was_flushed.load(Relaxed) {
            drop(self.lock_as_owner());
        }
        // SAFETY: the caller's promise.
        unsafe {
            if self.push_uncounted(class, block) {
                return;
            }
            if class.is_small() {
                self.make_room(class, backend, quota);
            } else if !self.grow_medium(class, backend, quota) {
                if 2 * class.size() > BATCH || self.state(class).capacity() < 4 {
                    return backend.give_fitted(block, class.size());
                }
                self.give_back(class, (self.state(class).capacity() / 2).min(BATCH / class.size()), backend);
            }
            if !self.push_uncounted(class, block) {
                backend.give_one(class, block);
            }
            backend.after_giving(self.state(class).capacity() * class.size());
        }
    }

    /// Makes room on a small class's full stack.
    #[inline(never)]
    fn make_room(&self, class: Class, backend: &Backend, quota: &Quota) {
        let state = self.state(class);
        let (overflows, capacity) = (state.overflows.get(), state.capacity());
        state.overflows.set(overflows.saturating_add(1));
        if overflows < ONLY_FREEING || capacity == 0 {
            _ = self.grow_small(class, SMALL, quota)
                || self.give_back(class, capacity.div_ceil(2), backend) > 0;
            return;
        }
        // A heap that is freed in no order is to go back to the system all the same.
        let pinned = self.give_back(class, capacity, backend) * SLAB;
        if pinned > MAX_PINNED {
            self.set_capacity(class, capacity.div_ceil(2));
        } else if pinned <= MAX_PINNED / 2 {
            self.grow_small(class, SMALL, quota);
        }
    }

    /// Gives the oldest `count` blocks to the backend, and tells in about how many places they lay.
    #[inline(never)]
    fn give_back(&self, class: Class, count: usize, backend: &Backend) -> usize {
        let blocks = self.take_oldest(class, count);
        // SAFETY: cached blocks are the backend's, suit their class, and are unused.
        if blocks.is_empty() { 0 } else { unsafe { backend.give_many(class, blocks) } }
    }

    /// Gives back the medium blocks that might make room for `size` bytes, largest first, until `has_room` says so.
    #[cold]
    pub(crate) fn make_way(
        &self,
        size: usize,
        backend: &Backend,
        has_room: &mut dyn FnMut() -> bool,
    ) -> bool {
        let classes = Class::all().rev().take_while(|class| !class.is_small() && class.size() >= size / 8);
        let mut cached = classes
            .take_while(|_| !self.timer.are_misses_frequent())
            .filter(|&class| !self.filled(class).is_empty());
        cached.any(|class| self.give_back(class, usize::MAX, backend) > 0 && has_room())
    }

    /// Gives every block to the backend, and halves the capacities.
    ///
    /// # Safety
    /// This is the owner, or nobody uses the cache any more. `backend` is its allocator's.
    pub(crate) unsafe fn empty(&self, backend: &Backend) {
        self.empty_some(false, backend);
    }

    /// As [`empty`](Self::empty), for a new epoch. Medium stacks that would soon be filled again are left alone.
    ///
    /// # Safety
    /// As for `empty`.
    pub(crate) unsafe fn age(&self, backend: &Backend) {
        self.empty_some(self.timer.are_misses_frequent(), backend);
    }

    fn empty_some(&self, spares_medium: bool, backend: &Backend) {
        self.epoch.store(backend.epochs.current(), Relaxed);
        for class in Class::all().take_while(|class| class.is_small() || !spares_medium) {
            let state = self.state(class);
            if !self.filled(class).is_empty() {
                self.give_back(class, usize::MAX, backend);
            }
            if state.capacity() > 0 {
                self.set_capacity(class, state.capacity() / 2);
            }
        }
        debug_assert!(self.adds_up());
        backend.after_giving(0);
    }
}
