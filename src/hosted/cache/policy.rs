//! What the owner does after a miss: how much it takes from the backend, or gives back.

use super::Cache;
use super::capacity::batch;
use super::class_state::Miss;
use super::remote_flush::GROUP;
use crate::hosted::arena::block::Block;
use crate::hosted::arena::heap::misuse_at;
use crate::hosted::backend::router::Backend;
use crate::hosted::common::grant::Order;
use crate::hosted::common::quota::OWN;
use crate::hosted::common::size_class::{Class, Label};
use crate::hosted::small::slab::Cut;
use crate::support::misuse::Misuse;
use core::num::NonZeroUsize;
use core::sync::atomic::Ordering::Relaxed;

impl Cache {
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
            state.capacity().div_ceil(2).min(batch(class)).next_multiple_of(Cut::of(class).row())
        } else {
            // Blocks get the exact size, unless the class's sizes have varied in this epoch: then they get the class's.
            let is_repeated = state.last_size.replace(size as u16) == size as u16;
            order.size = if state.has_varied.get() && !is_repeated { class.size() } else { size };
            if state.has_grown.get() && !state.has_varied.get() {
                // The best fit would often be a hole that the block soon outgrows, and the next would get it again.
                // Room for three doublings and their headers saves most copies, and leaves the longest holes alone.
                // Where sizes vary, most blocks would not use the room, and the holes would never be filled.
                order.room = self.grew_to.get().min(8 * size + size / 8);
                // Blocks that have finished growing leave just such room, unless they are cached.
                if let Some(grown) = Class::of(order.room, 1).filter(|&it| !self.filled(it).is_empty()) {
                    self.give_back(grown, self.filled(grown).len(), backend);
                }
                return None;
            }
            if !(is_repeated || state.has_varied.get()) {
                return None;
            }
            (state.capacity() / 2).min(batch(class))
        };
        (count > usize::from(!class.is_small()) && self.fill(class, *order, count, backend))
            .then(|| self.pop_uncounted(class, size, align))?
    }

    /// Whether a cached block of the medium `class` has lately been too small for a request.
    #[inline(always)]
    pub(crate) fn has_varied(&self, class: Class) -> bool {
        self.state(class).has_varied.get()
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
        self.count_moved(class, taken.len());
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
            self.state(class).count_spilled(1);
            if class.is_small() {
                backend.give_one(class, block)
            } else {
                backend.give_medium(self.home(), class, block)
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
        let given = self.give_back(
            class,
            if class.is_small() { capacity.div_ceil(2) } else { capacity / 2 },
            backend,
        );
        self.state(class).count_spilled(given);
        given
    }

    /// Gives every medium block to the backend, because they keep free blocks from merging and an arena would have to grow.
    pub(crate) fn give_back_medium(&self, backend: &Backend) {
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
            state.spilled.set(0);
            state.has_varied.set(false);
            state.has_grown.set(false);
            if state.capacity() > 0 {
                self.set_capacity(class, state.capacity() / 2);
            }
        }
        debug_assert!(self.adds_up());
        self.credit.set(OWN.cast_signed());
        backend.quota.release(self.allowed.get(), &self.is_sharer);
        backend.after_giving(0);
    }
}
