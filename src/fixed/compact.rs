//! The fixed heap of the C library.

use super::shared::Shared;
use crate::heap::access::Access;
use crate::heap::calls::{self, BestFit};
use crate::heap::{AllocError, Fit, Heap};
use crate::lock::Spin;
#[cfg(not(any(test, feature = "failures")))]
use crate::support::hardened::HAS_SEALS;
use crate::support::misuse::{Misuse, or_abort};
use core::alloc::Layout;
use core::ptr::NonNull;

/// A locked heap that cannot be walked. Not public API: the C library keeps it in the caller's buffer, where its
/// size decides what fits, so it must not grow as a `LockedHeap` may.
#[expect(missing_debug_implementations, reason = "only C sees it")]
pub struct CompactHeap {
    shared: Shared<Spin, Heap>,
}

// A C program's buffer that holds its blocks today must go on holding them, so these sizes may not grow. The C library counts
// no failures, and in unit tests a heap has a device's extra fields.
#[cfg(not(any(test, feature = "failures")))]
const _: () = assert!(size_of::<CompactHeap>() <= if HAS_SEALS { 120 } else { 112 });

impl From<Heap> for CompactHeap {
    fn from(heap: Heap) -> Self {
        CompactHeap { shared: Shared::new(heap) }
    }
}

impl Access for CompactHeap {
    unsafe fn serve<T>(&self, _: Option<NonNull<u8>>, call: impl Fn(&mut Heap) -> Result<T, Misuse>) -> T {
        or_abort(self.shared.with(|heap| {
            let result = call(heap);
            heap.settle();
            result
        }))
    }

    fn serve_in_steps(&self, step: impl FnMut(&mut Heap) -> bool) {
        self.shared.with(|heap| heap.run(step));
    }
}

impl CompactHeap {
    fn access(&self) -> &Self {
        self
    }

    /// Runs `call` under the lock.
    pub fn peek<T>(&self, call: impl FnOnce(&Heap) -> T) -> T {
        self.shared.with(|heap| call(heap))
    }

    crate::heap::api::allocation_methods!();
}
