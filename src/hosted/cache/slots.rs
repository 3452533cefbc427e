//! Where in a cache each stack lies, and how high it may grow.
//!
//! A stack gets its slots when it first needs them, and moves when it outgrows them, so a thread touches only as much
//! of its cache as it uses. Only the owner calls the methods that change anything.

use super::Cache;
use super::class_state::ClassState;
use super::stack::{EMPTY, block_in};
use crate::hosted::chunks::chunk::MIN_PAGE;
use crate::hosted::common::grant::Slot;
use crate::hosted::common::size_class::{COUNT, Class};
use crate::os::Guard;
use core::sync::atomic::Ordering::Relaxed;

/// The most blocks in a stack.
pub(super) const MAX_BLOCKS: usize = 512;
const SLOTS_A_PAGE: usize = MIN_PAGE / size_of::<Slot>();

/// The slots that a stack with this capacity gets.
fn room_for(capacity: usize) -> usize {
    if capacity == 0 { 0 } else { capacity.next_power_of_two().max(4) }
}

impl Cache {
    #[inline(always)]
    pub(super) fn state(&self, class: Class) -> &ClassState {
        &self.classes[class.index()]
    }

    /// A stack's floor, and then its room. Any thread but the owner needs the lock.
    #[inline(always)]
    pub(super) fn place(&self, class: Class) -> (&Slot, &[Slot]) {
        let (floor, room) =
            (usize::from(self.state(class).floor.load(Relaxed)), usize::from(self.state(class).room.get()));
        self.slots.get(floor..=floor + room).and_then(<[Slot]>::split_first).unwrap_or((&self.slots[0], &[]))
    }

    /// The slots from above a stack's floor to its top, oldest first. Any thread but the owner needs the lock.
    #[inline(always)]
    pub(crate) fn filled(&self, class: Class) -> &[Slot] {
        let (floor, room) = self.place(class);
        room.get(..self.stack(class).height(floor)).unwrap_or_default()
    }

    /// The blocks in a stack, as any thread sees them with no lock. It may be far out for a stack that is moving.
    pub(super) fn height_of(&self, class: Class) -> usize {
        let floor = self.slots.get(usize::from(self.state(class).floor.load(Relaxed)));
        floor.map(|floor| self.stack(class).height(floor)).filter(|&height| height <= MAX_BLOCKS).unwrap_or(0)
    }

    /// The bytes in a stack, as the owner sees them.
    #[inline(always)]
    pub(crate) fn bytes_of(&self, class: Class) -> usize {
        self.filled(class).len() * class.size()
    }

    /// Whether a stack may grow beyond its first batch. A third of the slots is kept for those of all classes.
    pub(super) fn has_slots_to_spare(&self) -> bool {
        self.needed.get() <= self.slots.len() / 3 * 2
    }

    /// Keeps remote flushes out, and clears the marks and gaps that an earlier one has left.
    #[inline(always)]
    pub(super) fn lock_as_owner(&self) -> Guard<'_, ()> {
        let guard = self.lock.lock();
        if self.was_flushed.load(Relaxed) {
            self.close_gaps();
        }
        guard
    }

    /// Waits for any remote flush that is under way, and tells whether the cache is still active. If it is, it stays so
    /// until it has been flushed again. Only the owner calls this.
    pub(crate) fn acknowledge_flush(&self) -> bool {
        let _guard = self.lock_as_owner();
        self.is_active()
    }

    /// Hides a stack's blocks while `work` moves them, for a signal handler's call must not find one twice. Then the
    /// stack has as many as `work` says, which are the lowest. The lock is held.
    #[inline(always)]
    fn rearrange(&self, class: Class, work: impl FnOnce(&[Slot]) -> usize) -> &[Slot] {
        debug_assert!(self.lock.is_ours());
        let (floor, slots) = (self.place(class).0, self.filled(class));
        // SAFETY: this is the owner, and the lowest slots hold the blocks.
        unsafe {
            self.stack(class).set_top(floor, 0);
            self.stack(class).set_top(floor, work(slots).min(slots.len()));
        }
        slots
    }

    /// Closes the gaps that a remote flush has left. The capacities start again from what is left. The lock is held.
    #[cold]
    fn close_gaps(&self) {
        for class in Class::all() {
            self.rearrange(class, |slots| {
                slots
                    .iter()
                    .filter_map(block_in)
                    .zip(slots)
                    .map(|(block, slot)| slot.store(block, Relaxed))
                    .count()
            });
            self.set_capacity(class, self.filled(class).len());
        }
        self.was_flushed.store(false, Relaxed);
    }

    /// `capacity` is at least the number of cached blocks, and at most the room.
    #[inline]
    pub(super) fn set_capacity(&self, class: Class, capacity: usize) {
        let ((floor, room), allowed) = (self.place(class), &self.allowed);
        debug_assert!(self.stack(class).height(floor) <= capacity && capacity <= room.len());
        let capacity = capacity.min(room.len());
        let old = usize::from(self.state(class).capacity.replace(capacity as u16));
        self.needed.set(self.needed.get() - room_for(old) + room_for(capacity));
        allowed.set(allowed.get() - old * class.size() + capacity * class.size());
        // SAFETY: only the owner calls this, and the capacity is within the room.
        unsafe { self.stack(class).set_capacity(floor, capacity) };
    }

    /// Raises a capacity, and moves the stack if its room is too small. It fails if the cache has no slots left.
    #[inline(never)]
    pub(super) fn raise_capacity(&self, class: Class, capacity: usize) -> bool {
        if capacity > self.place(class).1.len() {
            let _guard = self.lock_as_owner();
            // Slots that stacks have left are used again before another page is touched.
            let vacant = self.carved.get().saturating_sub(self.needed.get() + COUNT);
            let end = self.carved.get() + 1 + room_for(capacity);
            let is_in_new_page = end >= (self.carved.get() + 1).next_multiple_of(SLOTS_A_PAGE);
            if end >= self.slots.len()
                || (is_in_new_page && vacant >= SLOTS_A_PAGE.max(self.needed.get() / 4))
            {
                self.pack();
            }
            if !self.move_to_end(class, room_for(capacity)) {
                return false;
            }
        }
        self.set_capacity(class, capacity);
        true
    }

    /// Whether `allowed` and `needed` are what the capacities add up to, and the stacks fit the slots that are carved.
    pub(super) fn adds_up(&self) -> bool {
        let bytes: usize = Class::all().map(|class| self.state(class).capacity() * class.size()).sum();
        let rooms = Class::all().map(|class| self.place(class).1.len()).filter(|&room| room > 0);
        let needed: usize = Class::all().map(|class| room_for(self.state(class).capacity())).sum();
        (bytes, needed) == (self.allowed.get(), self.needed.get())
            && rooms.map(|room| room + 1).sum::<usize>() <= self.carved.get()
    }

    /// Moves a stack to the first slots after the `carved` ones, if there are enough. The lock is held. `room` is no
    /// less than the capacity, and no other stack is there.
    fn move_to_end(&self, class: Class, room: usize) -> bool {
        debug_assert!(self.lock.is_ours() && self.state(class).capacity() <= room);
        let (first, blocks) = (if room == 0 { 0 } else { self.carved.get() + 1 }, self.filled(class));
        let Some((floor, new)) = self.slots.get(first..=first + room).and_then(<[Slot]>::split_first) else {
            return false;
        };
        // SAFETY: the new slots hold the blocks. Nothing can be pushed or popped while they move.
        unsafe {
            self.stack(class).set_capacity(floor, 0);
            self.stack(class).set_top(&self.slots[0], 0);
            floor.store(EMPTY, Relaxed);
            new.iter().zip(blocks).for_each(|(to, from)| to.store(from.load(Relaxed), Relaxed));
            self.state(class).floor.store(first as u16, Relaxed);
            self.state(class).room.set(room as u16);
            self.stack(class).set_top(floor, blocks.len());
        }
        self.carved.set(self.carved.get().max(first + room));
        self.set_capacity(class, self.state(class).capacity());
        true
    }

    /// Slides every stack down, lowest first, and leaves it no more room than it needs. The lock is held.
    #[cold]
    fn pack(&self) {
        let floor_of = |class: &Class| self.state(*class).floor.load(Relaxed);
        let mut passed = 0;
        self.carved.set(0);
        while let Some(class) = Class::all().filter(|class| floor_of(class) > passed).min_by_key(floor_of) {
            passed = floor_of(&class);
            self.move_to_end(class, room_for(self.state(class).capacity()));
        }
        debug_assert!(self.adds_up());
    }

    /// Takes up to `count` blocks off a stack, and gives the slots above the top that they are in.
    #[inline]
    pub(super) fn take_newest(&self, class: Class, count: usize) -> &[Slot] {
        let _guard = self.lock_as_owner();
        let blocks = self.rearrange(class, |blocks| blocks.len().saturating_sub(count));
        debug_assert!(blocks.iter().all(|slot| block_in(slot) == Some(slot.load(Relaxed))));
        &blocks[blocks.len().saturating_sub(count)..]
    }

    /// Lets loom track the top and the slots of one stack, which must not move afterwards.
    #[cfg(all(test, loom))]
    pub(crate) fn show_to_loom(&self, class: Class) {
        let (floor, room) = self.place(class);
        [self.stack(class).top, floor].into_iter().chain(room).for_each(Slot::show_to_loom);
    }

    /// Puts the stacks of a cache that is all zeros on the shared floor.
    pub(super) fn lay_floor(&self) {
        self.slots[0].store(EMPTY, Relaxed);
        // SAFETY: the shared floor is empty, and nothing can be pushed.
        Class::all().for_each(|class| unsafe { self.stack(class).set_top(&self.slots[0], 0) });
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::hosted::{SnugAlloc, thread::with_local};

    #[test]
    #[cfg_attr(feature = "hardened", ignore = "it has no caches")]
    fn a_signal_handler_finds_no_block_while_they_move() {
        let (allocator, class) = (SnugAlloc::new(), Class::of(64, 8).unwrap());
        with_local(|local| {
            // SAFETY: it is this thread's `Local`, and each block is freed once.
            (0..50).for_each(|_| unsafe { allocator.free_on(local, allocator.allocate_on(local, 64, 8), 0) });
            let cache = local.find(allocator.instance().unwrap()).unwrap();
            let _guard = cache.lock_as_owner();
            let moved = cache.rearrange(class, |slots| {
                assert_eq!(cache.pop_uncounted(class, 64, 8), None);
                slots.len()
            });
            assert!(!moved.is_empty() && cache.filled(class).len() == moved.len());
        });
    }
}
