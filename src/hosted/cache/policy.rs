//! What the owner does after a miss: how much it takes or gives back, and how its capacities move.
//!
//! A stack's capacity starts at zero, and doubles with each miss until it holds a batch. From there it grows by a batch
//! each time that the stack is found empty after it was full, or full after it was empty, since more room would have
//! saved one of the two misses. So a thread that only allocates or only frees holds little. Each epoch halves it.

use super::Cache;
use super::class_state::Miss;
use super::remote_flush::GROUP;
use crate::hosted::arena::block::Block;
use crate::hosted::arena::heap::misuse_at;
use crate::hosted::backend::router::Backend;
use crate::hosted::common::grant::Order;
use crate::hosted::common::size_class::{COUNT, Class, Label};
use crate::hosted::small::slab::Cut;
use crate::support::misuse::Misuse;
use core::num::NonZeroUsize;
use core::sync::atomic::Ordering::Relaxed;

/// The bytes of a batch. Half of that moves at once, which shares the cost of a lock among at least four blocks of 2 KiB.
const BATCH: usize = 16 << 10;
/// The most blocks in a stack. A cache has the slots for fourteen such.
const MAX_BLOCKS: usize = 512;

/// The blocks of a batch.
#[inline(always)]
fn batch(class: Class) -> usize {
    (BATCH as u32 / class.size() as u32).clamp(1, MAX_BLOCKS as u32 / 2) as usize
}

impl Cache {
    /// Counts a miss, and raises the class's capacity if that calls for it and the quota allows.
    #[inline(always)]
    fn grow(&self, class: Class, miss: Miss, backend: &Backend) -> bool {
        let (state, size) = (self.state(class), class.size());
        let (old, has_turned) = (state.capacity(), state.last_miss.replace(miss) != miss);
        // A higher capacity is no use if the backend gave less than there was room for.
        let is_starting = 2 * old * size <= BATCH
            && old < MAX_BLOCKS / 2
            && !(miss == Miss::Empty && state.was_short.get());
        if !(has_turned || is_starting || old == 0) || old == MAX_BLOCKS {
            return false;
        }
        let least = if class.is_small() { Cut::of(class).row() } else { 1 };
        let new = (old + old.min(batch(class))).clamp(least, MAX_BLOCKS);
        let bytes = self.allowed.get() + (new - old) * size;
        // A small class always gets the capacity for one row, and medium ones do not crowd out its first batch.
        let is_allowed = match class.is_small() && (is_starting || old == 0) {
            true => old == 0 || bytes <= backend.quota.most(),
            false => backend.quota.allows(bytes, &self.is_sharer, &backend.budget),
        };
        is_allowed && self.raise_capacity(class, new)
    }

    /// Answers a miss of `order`, which is of `class`. Gives a block if the stack could be filled. Otherwise the order
    /// is left as that of the one block to take from the backend.
    #[inline(always)]
    pub(crate) fn refill(&self, class: Class, order: &mut Order, backend: &Backend) -> Option<NonZeroUsize> {
        let (state, Order { size, align, .. }) = (self.state(class), *order);
        if !self.filled(class).is_empty()
            && let Some(block) =
                self.pop_uncounted(class, size, align).or_else(|| self.clear_top(class, *order, backend))
        {
            return Some(block);
        }
        self.grow(class, Miss::Empty, backend);
        let count = if class.is_small() {
            state.capacity().div_ceil(2).next_multiple_of(Cut::of(class).row())
        } else {
            // Blocks get the exact size, unless the class's sizes have varied in this epoch: then they get the class's.
            let is_repeated = state.last_size.replace(size as u16) == size as u16;
            order.size = if state.has_varied.get() && !is_repeated { class.size() } else { size };
            if state.has_grown.get() {
                // The best fit would often be a hole that the block soon outgrows, and the next would get it again.
                // Room for three doublings and their headers saves most copies, and leaves the longest holes alone.
                order.room = self.grew_to.get().min(8 * size + size / 8);
                return None;
            }
            if !(is_repeated || state.has_varied.get()) {
                return None;
            }
            state.capacity() / 2
        };
        (count > usize::from(!class.is_small()) && self.fill(class, *order, count, backend))
            .then(|| self.pop_uncounted(class, size, align))?
    }

    /// Notes that a block of the medium `class` is to grow to `size` bytes.
    #[inline(always)]
    pub(crate) fn note_growth(&self, class: Class, size: usize) {
        self.state(class).has_grown.set(true);
        self.grew_to.set(size);
    }

    /// Deals with a top that could not be popped: it was marked, or too small, or not aligned.
    #[cold]
    fn clear_top(&self, class: Class, order: Order, backend: &Backend) -> Option<NonZeroUsize> {
        if self.was_flushed.load(Relaxed) {
            drop(self.lock_as_owner());
        }
        self.pop_uncounted(class, order.size, order.align).or_else(|| {
            let misfit = self.stack(class).pop(1, |_| true)?.get();
            if misfit.is_multiple_of(order.align) {
                self.state(class).has_varied.set(true);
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
        // SAFETY: the caller guarantees that the block suits `class`, so it has a header if that is medium.
        let header = (!class.is_small()).then(|| unsafe { Block::at(block) }.header());
        if let Some(header) = header.filter(|header| !header.is_used()) {
            misuse_at(block, header, None).abort();
        }
        if self.stack(class).has_on_top(block) {
            Misuse::double_free(block, None).abort();
        }
    }

    /// Caches a block, or else gives it to the backend. Either way a double free is detected: the block is on top of
    /// the stack, or is free while the stack is full. Tells about how many bytes went to the backend.
    ///
    /// # Safety
    /// As for [`push`](Self::push); `backend` is the owner's.
    #[inline(always)]
    pub(crate) unsafe fn push_slowly(&self, class: Class, block: usize, backend: &Backend) -> usize {
        if self.was_flushed.load(Relaxed) {
            drop(self.lock_as_owner());
        }
        // SAFETY: the caller gives the block up, and guarantees that it suits the class.
        unsafe {
            if self.push(Label::of(Some(class)), block) {
                return 0;
            }
            let given = self.make_room(class, backend) * class.size();
            if self.push(Label::of(Some(class)), block) {
                backend.after_giving(given);
                return given;
            }
            if class.is_small() {
                backend.give_one(class, block)
            } else {
                backend.give_fitted(block, class.size())
            }
            given + class.size()
        }
    }

    /// Makes room on a full stack, unless it is better to free just the new block. Tells how many blocks went back.
    #[inline(always)]
    fn make_room(&self, class: Class, backend: &Backend) -> usize {
        let capacity = self.state(class).capacity();
        if backend.budget.controller.is_shrinking() && (capacity > 0 || !class.is_small()) {
            // Each cached block would keep a slab or a chunk from going back. Small ones still go in groups, for speed.
            let given = self.give_back(class, capacity, backend);
            self.set_capacity(class, if class.is_small() { capacity.min(GROUP) } else { 0 });
            return given;
        }
        if self.grow(class, Miss::Full, backend) {
            return 0;
        }
        self.give_back(class, if class.is_small() { capacity.div_ceil(2) } else { capacity / 2 }, backend)
    }

    /// Gives up to `count` of the oldest blocks to the backend, and tells how many.
    #[inline(always)]
    fn give_back(&self, class: Class, count: usize, backend: &Backend) -> usize {
        #[inline(never)]
        fn give_some(cache: &Cache, class: Class, count: usize, backend: &Backend) -> usize {
            let blocks = cache.take_oldest(class, count);
            // SAFETY: cached blocks are the backend's, suit their class, and are unused.
            unsafe { backend.give_many(class, blocks) };
            blocks.len()
        }
        if count == 0 { 0 } else { give_some(self, class, count, backend) }
    }

    /// Gives every medium block to the backend, because an arena would have to grow. If that was last done fewer than
    /// [`COUNT`] slow calls ago, the thread evidently needs the memory, and keeps its blocks.
    pub(crate) fn give_back_medium(&self, backend: &Backend) {
        let now = self.timer.slow_calls();
        if (now.wrapping_sub(self.gave_back_at.get()) as usize) < COUNT {
            return;
        }
        self.gave_back_at.set(now);
        for class in Class::all().filter(|class| !class.is_small()) {
            self.give_back(class, self.filled(class).len(), backend);
        }
    }

    /// Gives every block to the backend, and halves the capacities.
    ///
    /// # Safety
    /// This is the owner, or nobody uses the cache any more. `backend` is its allocator's.
    pub(crate) unsafe fn flush(&self, backend: &Backend) {
        self.epoch.store(backend.epochs.current(), Relaxed);
        for class in Class::all() {
            let state = self.state(class);
            self.give_back(class, self.filled(class).len(), backend);
            state.has_varied.set(false);
            state.has_grown.set(false);
            if state.capacity() > 0 {
                self.set_capacity(class, state.capacity() / 2);
            }
        }
        debug_assert!(self.adds_up());
        backend.quota.release(self.allowed.get(), &self.is_sharer);
        backend.after_giving(0);
    }
}
