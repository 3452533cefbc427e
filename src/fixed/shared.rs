//! A heap that several threads or interrupts share.

use crate::heap::Bookmarks;
use crate::heap::Heap;
use crate::lock::{Lock, with_no_unwinding};
use crate::support::opaque::opaque;
use crate::support::sync::Watch;
use core::cell::UnsafeCell;
use core::ptr::NonNull;

type Listener = unsafe fn(&mut State, Option<NonNull<u8>>);

/// What a lock guards.
#[repr(C)] // The heap comes first, so that its address is the state's.
pub(crate) struct State {
    pub(crate) heap: Heap,
    /// [`note`](Self::note), while a walk needs to hear of calls. A program that never walks does not link it.
    listener: Option<Listener>,
    pub(super) bookmarks: Bookmarks,
    version: usize,
}

impl State {
    pub(super) const fn new() -> Self {
        State { heap: Heap::new(), listener: None, bookmarks: Bookmarks::NONE, version: 0 }
    }

    /// The heap, for a call that may change it, and may free, resize or move `block`.
    ///
    /// # Safety
    /// `block` is a block of the heap.
    #[inline(always)]
    pub(super) unsafe fn change(&mut self, block: Option<NonNull<u8>>) -> &mut Heap {
        if let Some(listener) = self.listener {
            core::hint::cold_path();
            // SAFETY: the listener is `note`, and the caller guarantees that `block`, if given, is a block of the heap.
            unsafe { listener(self, block) };
        }
        &mut self.heap
    }

    /// # Safety
    /// As for [`change`](Self::change).
    unsafe fn note(&mut self, block: Option<NonNull<u8>>) {
        self.version = self.version.wrapping_add(1);
        // SAFETY: the caller guarantees that `block` is a block of the heap.
        block.inspect(|&block| unsafe { self.bookmarks.move_off(block, &self.heap) });
        if !self.bookmarks.rest_on_blocks() {
            self.listener = None;
        }
    }

    /// A number that is another after a change. A walk asks for it before it sets a bookmark.
    pub(super) fn version(&mut self) -> usize {
        self.listener = Some(Self::note);
        self.version
    }
}

/// A value behind any [`Lock`].
pub(super) struct Shared<L, T = State> {
    lock: L,
    value: UnsafeCell<T>,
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
        with_no_unwinding(
            #[inline(always)]
            || {
                self.lock.with(
                    #[inline(always)]
                    || {
                        self.watch.write();
                        // SAFETY: the lock keeps out other threads and interrupts, and `work` does not re-enter.
                        work(unsafe { &mut *opaque(self.value.get()) })
                    },
                )
            },
        )
    }
}

/// Any of the locked heaps, for code that need not be compiled once for each.
pub(crate) trait AnyHeap {
    /// Runs `work`, which is the crate's own code and does not allocate, under the lock.
    fn visit(&self, work: &mut dyn FnMut(&mut State));
}
