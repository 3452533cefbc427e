//! The fixed heap of the C library.

use super::shared::Shared;
use crate::heap::{AllocError, Fit, Heap};
use crate::heap::{BestFit, Policy, Served};
use crate::lock::Spin;
use crate::support::misuse::{Misuse, or_abort};
use core::alloc::Layout;
use core::ptr::NonNull;

/// A locked heap that cannot be walked. Not public API: the C library keeps it in the caller's buffer, where its
/// size decides what fits, so it must not grow as a `LockedHeap` may.
#[expect(missing_debug_implementations, reason = "only C sees it")]
pub struct CompactHeap {
    shared: Shared<Spin, Heap>,
}

const _: () = assert!(size_of::<CompactHeap>() <= 136);

impl From<Heap> for CompactHeap {
    fn from(heap: Heap) -> Self {
        CompactHeap { shared: Shared::new(heap) }
    }
}

impl CompactHeap {
    fn serve<T>(&self, _: Option<NonNull<u8>>, call: impl FnOnce(&mut Heap) -> Result<T, Misuse>) -> T {
        or_abort(self.shared.with(call))
    }

    fn place(
        &self,
        block: Option<NonNull<u8>>,
        (size, _): (usize, usize),
        call: impl Fn(&mut Heap) -> Served,
    ) -> Result<NonNull<u8>, AllocError> {
        self.serve(block, |heap| call(heap).map(|served| heap.outcome(served, size)))
    }

    /// Runs `call` under the lock.
    pub fn look<T>(&self, call: impl FnOnce(&Heap) -> T) -> T {
        self.shared.with(|heap| call(heap))
    }

    crate::heap::api::allocation_methods!();
}
