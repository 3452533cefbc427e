//! A locked heap that asks a source for its memory.

use super::shared::{Locked, Shared, run_job};
use super::source::{Source, Supply};
use super::state::State;
use crate::heap::Heap;
use crate::lock::{Lock, Spin};
use crate::support::misuse::{Misuse, or_abort};
use core::alloc::Layout;
use core::cell::{Cell, UnsafeCell};

/// A [`Heap`](crate::Heap) behind a lock, which asks its [`Source`] for more memory when a request does not fit, and gives
/// free pages back at [`trim`](Self::trim). It may be moved while in use. Dropping it gives all back, blocks and all.
///
/// It grows by what the request needs, or by a quarter of its size if that is more. An aligned request tries only a few
/// holes before that, and all of them if the source refuses. [`Source`] has an example.
pub struct GrowingHeap<S: Source, L = Spin> {
    shared: Shared<L>,
    /// The lock guards both.
    supply: UnsafeCell<Supply<S>>,
    is_in_source: Cell<bool>,
}

// SAFETY: the cells are used only under the lock, so the source is sent between threads but never shared.
unsafe impl<S: Source + Send, L: Lock + Sync> Sync for GrowingHeap<S, L> {}

// No panic can leave the cells half changed: it would abort.
impl<S: Source, L> core::panic::RefUnwindSafe for GrowingHeap<S, L> {}

impl<S: Source, L: Lock> GrowingHeap<S, L> {
    /// A heap with no memory yet.
    #[must_use]
    pub const fn new(source: S) -> Self {
        let supply = UnsafeCell::new(Supply::new(source));
        GrowingHeap { shared: Shared::new(State::new()), supply, is_in_source: Cell::new(false) }
    }

    /// Runs `work` on the source, under the lock: to tell it of the machine's memory, for example. If `work` panics, or uses
    /// the heap, the program aborts or deadlocks.
    ///
    /// # Safety
    /// The source still keeps its promises for all that it has given. So it is not replaced by another, once it has given any.
    pub unsafe fn with_source<T>(&self, work: impl FnOnce(&mut S) -> T) -> T {
        // SAFETY: the lock is held.
        self.with_state(false, |_| unsafe { self.with_supply(|supply| work(&mut supply.source)) })
    }

    /// Gives the source the regions that are wholly free, and if it [joins](Source::JOINS), the free pages at the end of each
    /// other. Tells how many bytes it took. The region that has the index stays. O(regions²), one region at a time under the lock.
    pub fn trim(&self) -> usize {
        let (mut kept, mut given) = (None, 0);
        self.run(|supply, heap| supply.trim_next(heap, &mut kept, &mut given).map(|had_one| !had_one));
        given
    }

    /// Frees every block at once, and keeps the memory. Blocks from before must not be used again. O(regions²).
    pub fn reset(&mut self) {
        let state = self.shared.get_mut();
        *state = State::new();
        // SAFETY: the heap is new. It is borrowed exclusively, so only raw pointers lead to old blocks, whose use is unsafe.
        or_abort(unsafe { self.supply.get_mut().refill(&mut state.heap) });
    }

    /// # Safety
    /// The lock is held.
    unsafe fn with_supply<T>(&self, work: impl FnOnce(&mut Supply<S>) -> T) -> T {
        self.is_in_source.set(true);
        // SAFETY: the caller holds the lock, and `with_state` lets nobody in again before the flag is cleared.
        let result = work(unsafe { &mut *self.supply.get() });
        self.is_in_source.set(false);
        result
    }

    /// Runs `step`, a hold at a time, until it says that it is the last. Nothing else changes the heap meanwhile.
    fn run(&self, mut step: impl FnMut(&mut Supply<S>, &mut Heap) -> Result<bool, Misuse>) {
        let mut outcome = Ok(false);
        run_job(self, |state| {
            // SAFETY: a job's steps run under the lock.
            outcome = unsafe { self.with_supply(|supply| step(supply, state.change_in_step())) };
            outcome != Ok(false)
        });
        or_abort(outcome);
    }
}

impl<S: Source, L: Lock> Locked for GrowingHeap<S, L> {
    const GROWS: bool = true;

    #[inline(always)]
    fn with_state<T>(&self, _: bool, work: impl FnOnce(&mut State) -> T) -> T {
        // Some locks let their holder in again.
        self.shared.with_after(
            || assert!(!self.is_in_source.get(), "snugalloc: a heap's source has used the heap"),
            work,
        )
    }

    #[cold]
    #[inline(never)]
    fn add_memory(&self, layout: Layout) -> bool {
        let (mut bytes, mut has_room) = (None, true);
        self.run(|supply, heap| match bytes {
            // Another caller may have grown the heap since this one failed.
            None if heap.has_room_for(layout) => Ok(true),
            None => {
                bytes = supply.ask(heap, layout)?;
                has_room = bytes.is_some();
                Ok(!has_room)
            }
            // SAFETY: the source gave the bytes in the step before.
            Some(bytes) => unsafe { supply.take_in(heap, bytes) }.map(|()| true),
        });
        has_room
    }
}

locked_heap!([S: Source, L: Lock] "GrowingHeap" GrowingHeap<S, L>);
