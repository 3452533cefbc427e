//! A locked heap over an array of its own.

use super::shared::{Locked, Shared};
use super::state::State;
use crate::heap::CHECKS_POINTERS;
use crate::lock::{Lock, Spin};
use crate::support::opaque::opaque;
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;

/// Aligned as the most demanding primitive type, so that placement does not depend on the address.
#[repr(align(16))]
struct Memory<const N: usize>(UnsafeCell<MaybeUninit<[u8; N]>>);

// SAFETY: the bytes are reached only by the heap, under its lock, and by the owners of its blocks.
unsafe impl<const N: usize> Sync for Memory<N> {}

impl<const N: usize> core::panic::RefUnwindSafe for Memory<N> {}

/// A heap of `N` bytes of its own, with no set-up call. As a `static` it lies in `.bss`.
///
/// Its blocks are inside the value, so moving it ends them all: it starts empty at the new address.
///
/// ```
/// #[global_allocator]
/// static HEAP: snugalloc::StaticHeap<65536> = snugalloc::StaticHeap::new();
///
/// fn main() {
///     let greeting = String::from("hello");
///     assert!(HEAP.used_bytes() >= greeting.len());
///     assert!(Vec::<u8>::new().try_reserve(100_000).is_err());
/// }
/// ```
#[repr(C)] // The small fields come first, where short instructions reach them.
pub struct StaticHeap<const N: usize = 8192, L = Spin> {
    shared: Shared<L>,
    memory: Memory<N>,
}

impl<const N: usize, L: Lock> StaticHeap<N, L> {
    /// An empty heap. One of fewer than 88 bytes has no room for a block, and serves nothing.
    #[must_use]
    pub const fn new() -> Self {
        StaticHeap {
            shared: Shared::new(State::new()),
            memory: Memory(UnsafeCell::new(MaybeUninit::uninit())),
        }
    }

    /// # Safety
    /// `start` is the value's array.
    #[cold]
    #[inline(never)]
    unsafe fn set_up(state: &mut State, start: *mut u8) {
        let start = opaque(start);
        // SAFETY: the array is aligned, and the heap's alone. No walk is under way, so none need hear of the change.
        unsafe {
            core::hint::assert_unchecked(start.addr().is_multiple_of(align_of::<Memory<N>>()));
            state.heap.add_only_region(start, N);
        }
    }
}

impl<const N: usize, L: Lock> Locked for StaticHeap<N, L> {
    #[inline(always)]
    fn with_state<T>(&self, has_block: bool, work: impl FnOnce(&mut State) -> T) -> T {
        let start = self.memory.0.get().cast::<u8>();
        self.shared.with(
            #[inline(always)]
            |state| {
                // Exposed each time: a value that was moved away and back has a new provenance.
                let address = start.expose_provenance();
                // A live block shows that the value has not moved. A hardened build does not take the caller's word.
                if (!has_block || CHECKS_POINTERS) && state.heap.start() != Some(address) {
                    // SAFETY: the array is ours, and this check comes before every use of the heap.
                    unsafe { Self::set_up(state, start) };
                }
                work(state)
            },
        )
    }
}

impl<const N: usize, L: Lock> Default for StaticHeap<N, L> {
    fn default() -> Self {
        Self::new()
    }
}

locked_heap!([const N: usize, L: Lock] "StaticHeap" StaticHeap<N, L>);
