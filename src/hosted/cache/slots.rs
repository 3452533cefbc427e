//! Where in a cache each stack lies, and how high it may grow.
//!
//! A stack gets its slots when it first needs them, and moves when it outgrows them, so a thread touches only as much
//! of its cache as it uses. Only the owner calls the methods that change anything.

use super::Cache;
use super::shelf::Shelf;
use super::stack::{EMPTY, block_in};
use crate::hosted::common::grant::Slot;
use crate::hosted::common::size_class::Class;
use crate::os::Guard;
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

impl Cache {
    #[inline(always)]
    pub(super) fn shelf(&self, class: Class) -> &Shelf {
        &self.shelves[class.index()]
    }

    /// The bytes that the ceilings of this kind of class add up to.
    #[inline(always)]
    pub(super) fn allowed(&self, class: Class) -> &Cell<usize> {
        &self.allowed[usize::from(class.is_small())]
    }

    /// A stack's floor, and then its room. Any thread but the owner needs the lock.
    #[inline(always)]
    pub(super) fn place(&self, class: Class) -> (&Slot, &[Slot]) {
        let (floor, room) =
            (usize::from(self.shelf(class).floor.get()), usize::from(self.shelf(class).room.get()));
        self.slots.get(floor..=floor + room).and_then(<[Slot]>::split_first).unwrap_or((&self.slots[0], &[]))
    }

    /// The slots from above a stack's floor to its top, oldest first. Any thread but the owner needs the lock.
    #[inline(always)]
    pub(crate) fn filled(&self, class: Class) -> &[Slot] {
        let (floor, room) = self.place(class);
        room.get(..self.stack(class).height(floor)).unwrap_or_default()
    }

    /// Keeps thieves out, and clears away what any has left.
    #[inline(always)]
    pub(super) fn lock_as_owner(&self) -> Guard<'_, ()> {
        let guard = self.lock.lock();
        if self.was_robbed.load(Relaxed) {
            self.mend();
        }
        guard
    }

    /// The lock is held.
    #[cold]
    fn mend(&self) {
        for class in Class::all() {
            let slots = self.filled(class);
            let kept =
                slots.iter().filter_map(block_in).zip(slots).map(|(block, slot)| slot.store(block, Relaxed));
            // SAFETY: the lowest slots hold the blocks.
            unsafe { self.stack(class).set_top(self.place(class).0, kept.count()) };
        }
        self.was_robbed.store(false, Relaxed);
    }

    /// `ceiling` is from the number of cached blocks to the room.
    #[inline]
    pub(super) fn set_ceiling(&self, class: Class, ceiling: usize) {
        let ((floor, room), allowed) = (self.place(class), self.allowed(class));
        let ceiling = ceiling.min(room.len());
        let old = usize::from(self.shelf(class).ceiling.replace(ceiling as u16));
        allowed.set(allowed.get() - old * class.size() + ceiling * class.size());
        // SAFETY: it is within the room.
        unsafe { self.stack(class).set_ceiling(floor, ceiling) };
    }

    /// Raises a ceiling, and moves the stack if its room is too small. It fails if the cache has no slots left.
    #[inline(never)]
    pub(super) fn raise_ceiling(&self, class: Class, ceiling: usize) -> bool {
        if ceiling > self.place(class).1.len() {
            let (first, room) = (self.carved.get() + 1, ceiling.next_power_of_two().max(4));
            let Some((floor, new)) = self.slots.get(first..=first + room).and_then(<[Slot]>::split_first)
            else {
                return false;
            };
            let (_guard, blocks) = (self.lock_as_owner(), self.filled(class));
            floor.store(EMPTY, Relaxed);
            new.iter().zip(blocks).for_each(|(to, from)| to.store(from.load(Relaxed), Relaxed));
            // SAFETY: the new slots hold the blocks. Nothing can be pushed while the top moves.
            unsafe {
                self.stack(class).set_ceiling(floor, 0);
                self.stack(class).set_top(floor, blocks.len());
            }
            self.carved.set(first + room);
            self.shelf(class).floor.set(first as u16);
            self.shelf(class).room.set(room as u16);
        }
        self.set_ceiling(class, ceiling);
        true
    }

    /// Takes the oldest `count` blocks off a stack, and gives the slots above the top that they are then in.
    #[inline]
    pub(super) fn take_oldest(&self, class: Class, count: usize) -> &[Slot] {
        let (_guard, blocks) = (self.lock_as_owner(), self.filled(class));
        let (kept, taken) = blocks.split_at(blocks.len().saturating_sub(count));
        for (low, high) in kept.iter().zip(&blocks[taken.len()..]) {
            let old = low.load(Relaxed);
            low.store(high.load(Relaxed), Relaxed);
            high.store(old, Relaxed);
        }
        // SAFETY: the lowest slots hold the blocks that stay.
        unsafe { self.stack(class).set_top(self.place(class).0, kept.len()) };
        taken
    }

    /// Whether most of the slots have been given out.
    pub(super) fn is_crowded(&self) -> bool {
        self.carved.get() > self.slots.len() / 4 * 3
    }

    /// Takes back all slots, and puts the stacks, which are empty or all zeros, on the shared floor.
    pub(super) fn clear(&self) {
        let (_guard, floor) = (self.lock.lock(), &self.slots[0]);
        floor.store(EMPTY, Relaxed);
        for class in Class::all() {
            let Shelf { floor: place, room, ceiling, overflows, is_varied, last_size, credit } =
                self.shelf(class);
            [place, room, ceiling].into_iter().for_each(|cell| cell.set(0));
            [last_size, credit].into_iter().for_each(|cell| cell.set(0));
            overflows.set(0);
            is_varied.set(false);
            // SAFETY: the shared floor is empty, and nothing can be pushed.
            unsafe {
                self.stack(class).set_ceiling(floor, 0);
                self.stack(class).set_top(floor, 0);
            }
        }
        self.allowed.iter().chain([&self.carved]).for_each(|cell| cell.set(0));
        self.was_robbed.store(false, Relaxed);
    }
}
