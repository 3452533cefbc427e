//! A heap that several threads or interrupts share.

use super::state::{HAS_JOBS, Job, State};
use crate::heap::access::Access;
use crate::heap::{Heap, LastResort, SHARES_SEARCH};
use crate::lock::{Lock, with_no_unwinding};
use crate::support::misuse::{Misuse, or_abort};
use crate::support::opaque::opaque;
use crate::support::sync::Watch;
use core::alloc::Layout;
use core::cell::UnsafeCell;
use core::ptr::NonNull;

/// A value behind any [`Lock`].
#[repr(C)] // The value comes first, where short instructions reach it.
pub(super) struct Shared<L, T = State> {
    value: UnsafeCell<T>,
    lock: L,
    watch: Watch,
}

// SAFETY: the value is reached only under the lock, so it is sent between threads but never shared.
unsafe impl<L: Lock + Sync, T: Send> Sync for Shared<L, T> {}

// No panic can leave the value half changed: it would abort.
impl<L, T> core::panic::RefUnwindSafe for Shared<L, T> {}

impl<L: Lock, T> Shared<L, T> {
    pub(super) const fn new(value: T) -> Self {
        Shared { lock: L::INIT, value: UnsafeCell::new(value), watch: Watch::new() }
    }

    /// `work` is always the crate's own code, and never comes back here: some locks would let it in.
    #[inline(always)]
    pub(super) fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        self.with_after(|| (), work)
    }

    pub(super) fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }

    /// As [`with`](Self::with), for `work` that may come back here. `check` runs under the lock, and must not return then.
    #[inline(always)]
    pub(super) fn with_after<R>(&self, check: impl FnOnce(), work: impl FnOnce(&mut T) -> R) -> R {
        with_no_unwinding(
            #[inline(always)]
            || {
                self.lock.with(
                    #[inline(always)]
                    || {
                        check();
                        self.watch.write();
                        // SAFETY: the lock keeps out other threads and interrupts, and `work` does not re-enter.
                        work(unsafe { &mut *opaque(self.value.get()) })
                    },
                )
            },
        )
    }
}

/// What each kind of locked heap supplies.
pub(crate) trait Locked {
    /// Whether [`add_memory`](Self::add_memory) can succeed.
    const GROWS: bool = false;

    /// Runs `work` under the lock. It first sees that the heap has its memory, unless the caller `has_block` of it.
    fn with_state<T>(&self, has_block: bool, work: impl FnOnce(&mut State) -> T) -> T;

    /// Gets memory for `layout`, and tells whether to try again.
    #[inline(always)]
    fn add_memory(&self, _: Layout) -> bool {
        false
    }
}

/// Does the work that a call has left, and then the caller's `search`, a hold at a time.
///
/// # Safety
/// `search` is alive, and nothing else touches it until this returns.
#[cold]
#[inline(never)]
unsafe fn finish(heap: &impl Locked, search: Option<NonNull<LastResort>>) {
    while heap.with_state(
        true,
        #[inline(always)]
        // SAFETY: no block is named. A heap that admits a call is settled, and the loop goes on until the search is done.
        |state| unsafe { !state.attend(None) || search.is_some_and(|own| state.heap.advance_search(own)) },
    ) {}
}

/// Runs `step`, a hold at a time, until it says that it is the last. See [`Access::serve_in_steps`].
#[inline(always)]
pub(super) fn run_job(heap: &impl Locked, mut step: impl FnMut(&mut State) -> bool) {
    if !HAS_JOBS {
        return heap.with_state(false, |state| while !step(state) {});
    }
    let mut job = Job::new(&mut step);
    let job = NonNull::from(&mut job).cast();
    // SAFETY: the job outlives the loop, and is not touched meanwhile. Only its lifetime is cast away.
    while !heap.with_state(false, |state| unsafe { state.advance(job) }) {}
}

impl<H: Locked> Access for H {
    const GROWS: bool = H::GROWS;

    #[inline(always)]
    unsafe fn serve<T>(
        &self,
        block: Option<NonNull<u8>>,
        call: impl Fn(&mut Heap) -> Result<T, Misuse>,
    ) -> T {
        let (result, is_settled) = loop {
            let served = self.with_state(
                block.is_some(),
                #[inline(always)]
                |state| {
                    // SAFETY: the caller guarantees that `block` is a block of this heap.
                    unsafe { state.admits(block) }.then(
                        #[inline(always)]
                        || (call(&mut state.heap), state.heap.is_settled()),
                    )
                },
            );
            if let Some(served) = served {
                break served;
            }
        };
        let result = or_abort(result);
        if !is_settled {
            // SAFETY: there is no search.
            unsafe { finish(self, None) };
        }
        result
    }

    #[inline(always)]
    fn serve_in_steps(&self, mut step: impl FnMut(&mut Heap) -> bool) {
        run_job(
            self,
            #[inline(always)]
            |state| step(state.change_in_step()),
        );
    }

    #[inline(always)]
    fn search(&self, search: &mut LastResort) {
        if SHARES_SEARCH {
            // SAFETY: the search is borrowed until the call returns.
            unsafe { finish(self, Some(search.into())) };
        } else {
            self.serve_in_steps(|heap| search.step(heap, true));
        }
    }

    #[inline(always)]
    fn grow(&self, layout: Layout) -> bool {
        self.add_memory(layout)
    }
}

/// Any of the locked heaps, for code that need not be compiled once for each.
pub(crate) trait AnyHeap {
    /// Runs `work`, which is the crate's own code and does not allocate, under the lock.
    fn visit(&self, work: &mut dyn FnMut(&mut State));
}

impl<H: Locked> AnyHeap for H {
    fn visit(&self, work: &mut dyn FnMut(&mut State)) {
        self.with_state(false, work);
    }
}
