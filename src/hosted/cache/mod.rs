//! A thread's cache: for each class, a stack of addresses. It owns those stacks, never touches the blocks, and is
//! filled from and emptied into `backend`.
//!
//! ```text
//! slots:  [ 0 | block | block | block |   |   | 0 | ...
//!           ^ floor             ^ top       ^ ceiling
//! ```
//!
//! The zero on the floor lets a pop find an empty stack with no second load. Ceilings start at nothing, grow
//! with use, and shrink each epoch.

pub(super) mod list;

use crate::hosted::backend::decay::Timer;
use crate::hosted::backend::router::Backend;
use crate::hosted::common::node_tree::Node;
use crate::hosted::common::size_class::{COUNT, Class, PAGE};
use crate::hosted::small::slab::Slot;
use crate::support::misuse::Misuse;
use core::cell::{Cell, UnsafeCell};
use core::num::NonZeroUsize;
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};

/// The most blocks of class number `index` that a cache holds.
const fn depth(index: usize) -> usize {
    match Class::size_at(index) {
        ..16 => 512,
        size @ 16..64 => (8 << 10) / size,
        64..256 => 128,
        size @ 256..4096 => (32 << 10) / size,
        _ => 8,
    }
}

/// The slot on which each class's stack stands, and last the number of slots.
static FLOORS: [u16; COUNT + 1] = {
    let (mut floors, mut index) = ([0; COUNT + 1], 0);
    while index < COUNT {
        floors[index + 1] = floors[index] + 1 + depth(index) as u16;
        index += 1;
    }
    floors
};

/// After this many overflows in a row, the thread is taken to be only freeing the class.
const ONLY_FREEING: u8 = 6;
/// The bytes of slabs that one stack of such a thread may keep from being freed. It may go to sleep.
const MAX_PINNED: usize = 64 << 10;

/// Only its thread uses the cells, until its allocator is dropped. Other threads read the tops and the slots, and
/// use `node` under a lock.
#[repr(C)]
pub(crate) struct Cache {
    /// Relaxed, as a [`Slot`] is. Each lies from its floor to its ceiling.
    tops: [AtomicPtr<Slot>; COUNT],
    /// Each lies at most its class's depth above its floor.
    ceilings: [Cell<*mut Slot>; COUNT],
    timer: Timer,
    epoch: Cell<u32>,
    /// The bytes that the ceilings add up to.
    allowed: Cell<usize>,
    pub(super) shard: Cell<usize>,
    /// The id of its thread, or zero if a `fork` left that behind, perhaps in the middle of a call. Relaxed: the
    /// list's lock guards it.
    pub(crate) thread: AtomicUsize,
    node: UnsafeCell<Node<()>>,
    overflows: [Cell<u8>; COUNT],
    slots: [Slot; FLOORS[COUNT] as usize],
}

impl Cache {
    /// Readies a cache that is all zeros, or was emptied, for a new thread.
    pub(super) fn reset(&self, backend: &Backend) {
        for class in Class::all() {
            self.tops[class.index()].store(self.floor(class), Relaxed);
            self.ceilings[class.index()].set(self.floor(class));
            self.overflows[class.index()].set(0);
        }
        self.allowed.set(0);
        self.timer.reset();
        self.epoch.set(backend.epochs.current());
    }

    #[inline(always)]
    pub(crate) fn pop(&self, class: Class) -> Option<NonZeroUsize> {
        let top = self.tops[class.index()].load(Relaxed);
        // SAFETY: `top` is a slot of ours. One that is not zero is above the floor.
        unsafe {
            let block = NonZeroUsize::new((*top).load(Relaxed))?;
            self.tops[class.index()].store(top.sub(1), Relaxed);
            Some(block)
        }
    }

    /// Keeps a block, unless [`push_slowly`](Self::push_slowly) has work to do first.
    ///
    /// # Safety
    /// `block` is a block of `class` from the owner, and nobody uses it afterwards.
    #[inline(always)]
    pub(crate) unsafe fn push(&self, class: Class, block: usize) -> bool {
        let top = self.tops[class.index()].load(Relaxed);
        // SAFETY: `top` is a slot of ours, and so is the next if `top` is below the ceiling.
        unsafe {
            if top == self.ceilings[class.index()].get() || (*top).load(Relaxed) == block {
                return false;
            }
            if !self.timer.count_free() {
                return false;
            }
            (*top.add(1)).store(block, Relaxed);
            self.tops[class.index()].store(top.add(1), Relaxed);
        }
        true
    }

    #[inline]
    fn floor(&self, class: Class) -> *mut Slot {
        self.slots.as_ptr().cast_mut().wrapping_add(FLOORS[class.index()].into())
    }

    #[inline]
    fn height(&self, class: Class, slot: *mut Slot) -> usize {
        slot.addr().wrapping_sub(self.floor(class).addr()) / size_of::<Slot>()
    }

    /// The lowest `count` slots above the floor.
    #[inline]
    fn lowest(&self, class: Class, count: usize) -> &[Slot] {
        let slots = usize::from(FLOORS[class.index()]) + 1..usize::from(FLOORS[class.index() + 1]);
        self.slots.get(slots).and_then(|slots| slots.get(..count)).unwrap_or_default()
    }

    /// The cached blocks, oldest first. Another thread may see some that have just left.
    #[inline]
    pub(crate) fn blocks(&self, class: Class) -> &[Slot] {
        self.lowest(class, self.height(class, self.tops[class.index()].load(Relaxed)))
    }

    /// Drops the lowest `count` of `slots`, and makes the rest the stack.
    #[inline]
    fn settle(&self, class: Class, slots: &[Slot], count: usize) {
        if count > 0 {
            slots.iter().zip(&slots[count..]).for_each(|(low, high)| low.store(high.load(Relaxed), Relaxed));
        }
        self.tops[class.index()].store(self.floor(class).wrapping_add(slots.len() - count), Relaxed);
    }

    #[inline]
    fn ceiling(&self, class: Class) -> usize {
        self.height(class, self.ceilings[class.index()].get())
    }

    /// `ceiling` is from the number of cached blocks to the class's depth.
    fn set_ceiling(&self, class: Class, ceiling: usize) {
        self.allowed.set(self.allowed.get() - self.ceiling(class) * class.size() + ceiling * class.size());
        self.ceilings[class.index()].set(self.floor(class).wrapping_add(ceiling));
    }

    /// Doubles a ceiling if the class's depth and the `quota` allow. There is always room for one block.
    #[inline]
    fn grow(&self, class: Class, quota: usize) -> bool {
        let old = self.ceiling(class);
        let new = (2 * old).clamp(1, usize::from(FLOORS[class.index() + 1] - FLOORS[class.index()] - 1));
        let grows = new > old && (old == 0 || self.allowed.get() + (new - old) * class.size() <= quota);
        if grows {
            self.set_ceiling(class, new);
        }
        grows
    }

    /// Fills half of an empty stack from the backend, and pops.
    #[inline]
    pub(super) fn refill(&self, class: Class, backend: &Backend, quota: usize) -> Option<NonZeroUsize> {
        self.burn(4, backend);
        self.overflows[class.index()].set(0);
        self.grow(class, quota);
        let slots = self.lowest(class, self.ceiling(class) / 2 + 1);
        let (left, _) = backend.take_small(self.shard.get(), class, slots);
        self.settle(class, slots, left);
        self.pop(class)
    }

    /// Keeps a block, whatever that takes. It ends up on top, where a second free finds it.
    ///
    /// # Safety
    /// As for [`push`](Self::push); `backend` is the owner's.
    #[inline]
    pub(super) unsafe fn push_slowly(&self, class: Class, block: usize, backend: &Backend, quota: usize) {
        if self.blocks(class).last().is_some_and(|top| top.load(Relaxed) == block) {
            Misuse::double_free(block, None).abort();
        }
        self.burn(4, backend);
        if self.blocks(class).len() == self.ceiling(class) {
            self.make_room(class, backend, quota);
        }
        let slots = self.lowest(class, self.blocks(class).len() + 1);
        slots.last().inspect(|top| top.store(block, Relaxed));
        self.settle(class, slots, 0);
    }

    fn make_room(&self, class: Class, backend: &Backend, quota: usize) {
        let (overflows, ceiling) = (self.overflows[class.index()].get(), self.ceiling(class));
        self.overflows[class.index()].set(overflows.saturating_add(1));
        if (overflows < ONLY_FREEING || ceiling == 0) && self.grow(class, quota) {
            return;
        }
        if overflows < ONLY_FREEING {
            self.give_back(class, ceiling.div_ceil(2), backend);
            return;
        }
        let pinned = self.give_back(class, ceiling, backend) * class.pages() * PAGE;
        if pinned > MAX_PINNED {
            self.set_ceiling(class, ceiling.div_ceil(2));
        } else if pinned <= MAX_PINNED / 2 {
            self.grow(class, quota);
        }
    }

    /// Gives the oldest `count` blocks to the backend, and tells in about how many slabs they lay.
    fn give_back(&self, class: Class, count: usize, backend: &Backend) -> usize {
        let slots = self.blocks(class);
        let count = count.min(slots.len());
        // SAFETY: cached blocks are the backend's, of their class, and unused.
        let slabs = unsafe { backend.give_small(class, &slots[..count]) };
        self.settle(class, slots, count);
        slabs
    }

    /// Gives every block to the backend, and halves the ceilings.
    pub(super) fn empty(&self, backend: &Backend) {
        self.epoch.set(backend.epochs.current());
        for class in Class::all().filter(|&class| self.ceiling(class) > 0) {
            self.give_back(class, usize::MAX, backend);
            self.set_ceiling(class, self.ceiling(class) / 2);
        }
    }

    /// Counts a call that is worth `frees` frees, and looks around when the fuel is out.
    #[inline]
    pub(super) fn burn(&self, frees: u32, backend: &Backend) {
        if self.timer.burn(frees, &backend.budget) {
            self.look_at_clock(backend);
        }
    }

    #[cold]
    fn look_at_clock(&self, backend: &Backend) {
        let due = backend.epochs.end_if_due(self.timer.read_clock());
        if self.epoch.get() != backend.epochs.current() {
            self.empty(backend);
        }
        if let Some(which) = due {
            backend.purge(which, usize::MAX);
        }
    }
}
