//! The allocations that take more than O(log n), in steps between which a lock can be left.

use super::allocate::Served;
use crate::heap::Heap;
use crate::heap::block::{self, HEADER, OVERHEAD};
use crate::heap::guard::CHECKS_REUSE;
use crate::heap::index::aligned::{AlignedSearch, Step};
use crate::heap::index::fit::{Choice, Fit};
use crate::heap::index::pending::SHARES_SEARCH;
use crate::support::misuse::Misuse;
use core::alloc::Layout;
use core::ptr::NonNull;

/// Best fit's search of the holes, one by one, for an aligned request.
pub(crate) struct LastResort {
    search: AlignedSearch,
    block: Option<NonNull<u8>>,
    is_done: bool,
    /// A hardened build's: the caller's size, and any damage that was found.
    guard: [(usize, Result<(), Misuse>); CHECKS_REUSE as usize],
}

impl LastResort {
    #[inline(always)]
    pub(crate) fn new(layout: Layout) -> Self {
        let search = AlignedSearch::new(block::size_for(layout.size()), layout.align());
        LastResort { search, block: None, is_done: false, guard: [(layout.size(), Ok(())); _] }
    }

    #[inline(always)]
    pub(crate) fn served(&self) -> Served {
        self.guard.first().map_or(Ok(()), |(_, verdict)| *verdict).map(|()| self.block)
    }

    #[inline(always)]
    pub(crate) fn has_found(&self) -> bool {
        self.block.is_some()
    }

    /// Tells whether it was the last. Nothing else may change the heap between two steps. Unless it `will_finish`, it may be
    /// given up.
    #[inline(always)]
    pub(crate) fn step(&mut self, heap: &mut Heap, will_finish: bool) -> bool {
        let has_found = self.has_found();
        let step = self.search.step(&mut heap.home, has_found, will_finish);
        self.act_on(step, heap)
    }

    #[inline(always)]
    fn act_on(&mut self, step: Step, heap: &mut Heap) -> bool {
        let (size, align) = (self.search.size, self.search.align);
        let request = self.guard.first().map_or(size - OVERHEAD, |&(request, _)| request);
        let verdict = heap.guard_links().and_then(
            #[inline(always)]
            |()| {
                let Step::Found(hole) = step else { return Ok(()) };
                // SAFETY: the hole is in its zone's index, so it is in reach and has no free neighbour. It holds the request.
                unsafe {
                    if self.has_found() {
                        let index = heap.home.index_for(hole.start());
                        let span = index.take(hole);
                        index.put(span);
                    } else {
                        self.block = Some(heap.carve(hole, (size, align), request)?);
                    }
                }
                Ok(())
            },
        );
        self.guard = [(request, verdict); _];
        verdict.is_err() || matches!(step, Step::Finished)
    }

    /// A step in a heap that other calls use between the steps. It finds any hole that those leave alone.
    #[inline(never)]
    fn shared_step(&mut self, heap: &mut Heap) {
        self.search.round.resume(&heap.home);
        let has_found = self.has_found();
        let step = self.search.step(&mut heap.home, has_found, true);
        self.search.round.pause(&mut heap.home);
        let is_last = self.act_on(step, heap);
        if is_last {
            (self.is_done, heap.search) = (true, SharedSearch::NONE);
        }
    }
}

/// The search that has the heap's cursor. It lies on its caller's stack.
#[repr(transparent)]
pub(crate) struct SharedSearch([Option<NonNull<LastResort>>; SHARES_SEARCH as usize]);

impl SharedSearch {
    pub(crate) const NONE: Self = SharedSearch([None; _]);
}

impl Heap {
    /// Does a step of the caller's `own` search, unless that is done, and tells whether it did. If another is under way, the step
    /// is that one's: its caller may have been interrupted, and cannot run until this one is done.
    ///
    /// # Safety
    /// The heap is settled. `own` is alive, and is touched only here until it is done.
    #[inline(always)]
    pub(crate) unsafe fn advance_search(&mut self, own: NonNull<LastResort>) -> bool {
        let Some(current) = self.search.0.first_mut() else { return false };
        // SAFETY: the caller guarantees that its search is alive, and the heap's is until it is done. Only the heap's holder
        // touches either.
        unsafe {
            if own.as_ref().is_done {
                return false;
            }
            let mut search = *current.get_or_insert(own);
            search.as_mut().shared_step(self);
        }
        true
    }

    /// Does a step of the search that is under way, and tells whether there is one. A new index would make it lose its place.
    pub(in crate::heap) fn advance_any_search(&mut self) -> bool {
        // SAFETY: the heap's search is alive until it is done, and the callers have settled the heap.
        self.search.0.first().copied().flatten().is_some_and(|search| unsafe { self.advance_search(search) })
    }
}

/// An allocation by any fit.
pub(crate) struct Scan {
    layout: Layout,
    fit: Fit,
    choice: Choice,
    has_chosen: bool,
    pub(crate) served: Served,
}

impl Scan {
    pub(crate) fn new(layout: Layout, fit: Fit) -> Self {
        let choice = Choice::new(block::size_for(layout.size()), layout.align(), fit);
        Scan { layout, fit, choice, has_chosen: false, served: Ok(None) }
    }

    /// One that has only its last step left. `chosen` holds `layout`, and is what `fit` would choose.
    #[cfg(has_os)]
    pub(crate) fn with_choice(layout: Layout, fit: Fit, chosen: Option<block::Free>) -> Self {
        debug_assert!(chosen.is_none_or(|free| free.holds(block::size_for(layout.size()), layout.align())));
        let scan = Scan::new(layout, fit);
        Scan { choice: scan.choice.ending_in(chosen), has_chosen: true, ..scan }
    }

    /// Tells whether it was the last. The heap must not change between two steps.
    pub(crate) fn step(&mut self, heap: &mut Heap) -> bool {
        if !self.has_chosen {
            self.has_chosen = self.choice.step(&heap.home, heap.rover);
            return false;
        }
        self.served = heap.allocate_from(self.choice.chosen(), self.layout);
        if let (Fit::Next, Ok(Some(payload))) = (self.fit, self.served) {
            heap.rover = payload.addr().get() - HEADER + block::size_for(self.layout.size());
        }
        true
    }
}
