//! What the lock of a fixed heap guards, and the work that goes on over several holds of it.
//!
//! No hold may be long, so a long search is a *job*, which lies on its caller's stack and is done a step at a time. A heap
//! has one job at most. Whoever needs the heap without it does its next steps, because the caller may have been interrupted
//! and cannot run until then. The same goes for an index that is not yet settled.

use crate::heap::{Bookmarks, DEFERS, Heap};
use core::ptr::NonNull;

/// Tells whether a call that names this block may go ahead.
type Listener = unsafe fn(&mut State, Option<NonNull<u8>>) -> bool;

/// A search in steps.
pub(super) struct Job<'caller> {
    /// Tells whether it was the last.
    step: &'caller mut dyn FnMut(&mut State) -> bool,
    is_done: bool,
}

impl<'caller> Job<'caller> {
    pub(super) fn new(step: &'caller mut dyn FnMut(&mut State) -> bool) -> Self {
        Job { step, is_done: false }
    }
}

/// A [`Job`] that is alive until it is done, and that only the holder of the lock touches.
pub(super) type JobPointer = NonNull<Job<'static>>;

#[repr(C)] // The heap comes first, so that its address is the state's.
pub(crate) struct State {
    pub(crate) heap: Heap,
    /// [`note`](Self::note), while a walk or a job needs to hear of calls. A program with neither does not link it.
    listener: Option<Listener>,
    job: Option<JobPointer>,
    pub(super) bookmarks: Bookmarks,
    version: usize,
}

// SAFETY: a job's steps use only the state, and plain values that their caller leaves alone until the last.
unsafe impl Send for State {}

impl State {
    pub(super) const fn new() -> Self {
        State { heap: Heap::new(), listener: None, job: None, bookmarks: Bookmarks::NONE, version: 0 }
    }

    /// Whether a call may go ahead that changes the heap, and may free, resize or move `block`. If not, a step of the work
    /// in its way has been done, and it must ask again in a new hold.
    ///
    /// # Safety
    /// `block` is a block of the heap.
    #[inline(always)]
    pub(super) unsafe fn admits(&mut self, block: Option<NonNull<u8>>) -> bool {
        // SAFETY: the caller guarantees that `block`, if given, is a block of the heap.
        (if DEFERS { self.heap.is_settled() } else { self.listener.is_none() })
            || unsafe { self.attend(block) }
    }

    /// # Safety
    /// As for [`admits`](Self::admits).
    #[cold]
    #[inline(never)]
    pub(super) unsafe fn attend(&mut self, block: Option<NonNull<u8>>) -> bool {
        // SAFETY: the listener is `note`, and the caller guarantees that `block`, if given, is a block of the heap.
        !self.settle_step() && self.listener.is_none_or(|listener| unsafe { listener(self, block) })
    }

    /// Does one piece of the work that the last call left, and tells whether there was any.
    #[inline(always)]
    pub(super) fn settle_step(&mut self) -> bool {
        let has_worked = self.heap.settle_step();
        if !has_worked && self.listener.is_some() {
            self.heap.unsettle();
        }
        has_worked
    }

    /// Does one step of the work that is in the way of a reader, and tells whether there was any.
    pub(super) fn make_readable(&mut self) -> bool {
        // SAFETY: the state's job is alive and not done, and the heap is settled.
        self.settle_step() || self.job.filter(|_| HAS_JOBS).map(|job| unsafe { self.step(job) }).is_some()
    }

    /// The heap, for a step of a job that may change it.
    #[inline(always)]
    pub(super) fn change_in_step(&mut self) -> &mut Heap {
        self.version = self.version.wrapping_add(1);
        &mut self.heap
    }

    /// # Safety
    /// As for [`admits`](Self::admits).
    unsafe fn note(&mut self, block: Option<NonNull<u8>>) -> bool {
        if let Some(job) = self.job.filter(|_| HAS_JOBS) {
            // SAFETY: the state's job is alive, and not done.
            unsafe { self.step(job) };
            return false;
        }
        self.version = self.version.wrapping_add(1);
        // SAFETY: the caller guarantees that `block` is a block of the heap.
        block.inspect(|&block| unsafe { self.bookmarks.move_off(block, &self.heap) });
        if !self.bookmarks.rest_on_blocks() {
            self.listener = None;
        }
        true
    }

    /// A number that is another after a change. A walk asks for it before it sets a bookmark, and a job in each step.
    pub(super) fn listen(&mut self) -> usize {
        self.listener = Some(Self::note);
        self.heap.unsettle();
        self.version
    }

    /// # Safety
    /// The heap is settled. `job` is alive until it is done, and only the holder of the lock touches it.
    unsafe fn step(&mut self, mut job: JobPointer) {
        // SAFETY: the caller guarantees that the job is alive, and we hold the lock.
        let current = unsafe { job.as_mut() };
        current.is_done = (current.step)(self);
        self.job = (!current.is_done).then_some(job);
        self.listen();
    }

    /// Does one step of the work that is in the way of the caller's `own` job, or else of that. Tells whether all is done.
    ///
    /// # Safety
    /// `own` is alive, and is touched only here until all is done.
    pub(super) unsafe fn advance(&mut self, own: JobPointer) -> bool {
        // SAFETY: the caller's job is alive, and so is the state's. The lock is held, so nobody else touches either.
        unsafe {
            if self.settle_step() {
                return false;
            }
            let was_done = own.as_ref().is_done;
            if !was_done {
                self.step(self.job.unwrap_or(own));
            }
            was_done || (!DEFERS && own.as_ref().is_done)
        }
    }
}

/// WebAssembly has no interrupts, and its threads wait by spinning. So its searches are made in one hold, which is less code.
pub(super) const HAS_JOBS: bool = !cfg!(target_family = "wasm");
