//! How a call gets at a heap: through a lock, or with none.

use super::Heap;
use super::ops::LastResort;
use crate::support::misuse::{Misuse, or_abort};
use core::alloc::Layout;
use core::cell::UnsafeCell;
use core::ptr::NonNull;

/// A way to a [`Heap`]. Its closures get a heap that is settled, and it settles what they leave.
pub(crate) trait Access {
    /// Whether [`grow`](Self::grow) can succeed.
    const GROWS: bool = false;

    /// Runs `call` in one hold, and reports misuse after it.
    ///
    /// # Safety
    /// `block` is the one block of the heap that `call` may free, resize or move.
    unsafe fn serve<T>(&self, block: Option<NonNull<u8>>, call: impl Fn(&mut Heap) -> Result<T, Misuse>)
    -> T;

    /// Runs `step`, a hold at a time, until it says that it is the last. Nothing else changes the heap
    /// meanwhile. It may free, resize or move no used block.
    fn serve_in_steps(&self, step: impl FnMut(&mut Heap) -> bool);

    /// Takes an aligned request's `search` to its end. Other calls may use the heap meanwhile.
    #[inline(always)]
    fn search(&self, search: &mut LastResort) {
        self.serve_in_steps(|heap| search.step(heap, true));
    }

    /// Gets memory for `layout`, and tells whether to try again.
    #[inline(always)]
    fn grow(&self, _: Layout) -> bool {
        false
    }
}

/// A heap that the caller has to itself.
#[repr(transparent)]
pub(crate) struct Exclusive(UnsafeCell<Heap>);

impl Exclusive {
    #[inline(always)]
    pub(crate) fn of(heap: &mut Heap) -> &Self {
        // SAFETY: the type is a transparent cell around a heap, which is borrowed exclusively.
        unsafe { &*core::ptr::from_mut(heap).cast() }
    }
}

impl Access for Exclusive {
    #[inline(always)]
    unsafe fn serve<T>(&self, _: Option<NonNull<u8>>, call: impl Fn(&mut Heap) -> Result<T, Misuse>) -> T {
        // SAFETY: the closures are the crate's own, and do not come back here.
        let heap = unsafe { &mut *self.0.get() };
        let result = or_abort(call(heap));
        heap.settle();
        result
    }

    #[inline(always)]
    fn serve_in_steps(&self, step: impl FnMut(&mut Heap) -> bool) {
        // SAFETY: the closures are the crate's own, and do not come back here.
        unsafe { &mut *self.0.get() }.run(step);
    }
}

impl Heap {
    /// Whether the last call has left no work on the index. No call may begin before that.
    #[inline(always)]
    pub(crate) fn is_settled(&self) -> bool {
        self.home.is_settled()
    }

    /// Does one piece of that work, and tells whether there was any. O(log n).
    #[inline(always)]
    pub(crate) fn settle_step(&mut self) -> bool {
        self.home.settle_step()
    }

    /// Makes the heap pass for unsettled until the next step, in a build that defers work.
    #[inline(always)]
    pub(crate) fn unsettle(&mut self) {
        self.home.unsettle();
    }

    #[inline(always)]
    pub(crate) fn settle(&mut self) {
        #[cold]
        #[inline(never)]
        fn all_steps(heap: &mut Heap) {
            while heap.settle_step() {}
        }
        if !self.is_settled() {
            all_steps(self);
        }
    }

    /// Runs `step` until it says that it is the last.
    #[inline(always)]
    pub(crate) fn run(&mut self, mut step: impl FnMut(&mut Heap) -> bool) {
        loop {
            let is_last = step(self);
            self.settle();
            if is_last {
                return;
            }
        }
    }
}
