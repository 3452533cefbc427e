//! First and next fit with a free block that the caller finds. The heap has no room for an index by address, so it scans, in
//! O(n). The program `snug` has room for one. Nothing here is public API.

use super::Heap;
use super::access::{Access, Exclusive};
use super::block::{self, Free, HEADER, Header, MIN_INDEXED};
use super::calls::{self, Policy};
use super::error::AllocError;
use super::index::fit::Fit;
use super::ops::Scan;
use crate::support::misuse::or_abort;
use core::alloc::Layout;
use core::ptr::NonNull;

/// It gets the bytes that a block needs, header included, and an address. It gives the [`Block::address`](crate::Block::address)
/// of the lowest free block that holds those bytes at the request's alignment and ends after that address; or else of the
/// lowest that holds them.
type Find<'caller> = &'caller dyn Fn(usize, usize) -> Option<usize>;

#[derive(Clone, Copy)]
struct Found<'caller>(Fit, Find<'caller>);

impl Policy for Found<'_> {
    fn allocate(self, heap: &impl Access, layout: Layout) -> Option<NonNull<u8>> {
        let (Found(fit, find), mut scan) = (self, None);
        heap.serve_in_steps(|heap| {
            let start = find(block::size_for(layout.size()), if fit == Fit::Next { heap.rover } else { 0 });
            // SAFETY: whoever made this policy guarantees that it finds a free block of this heap.
            let free = start
                .map(|payload| unsafe { Free::at(payload - HEADER, Header::read(payload - HEADER).size()) });
            scan.insert(Scan::with_choice(layout, fit, free)).step(heap)
        });
        or_abort(scan?.served)
    }

    fn try_harder(self, _: &impl Access, _: Layout, _: bool) -> Option<NonNull<u8>> {
        None
    }
}

#[doc(hidden)]
impl Heap {
    /// No fit chooses a free block of fewer bytes, header included.
    pub const LEAST_CHOSEN: usize = MIN_INDEXED;

    /// As `allocate_with`; or as `reallocate_with`, if there is an `old` block and its size.
    ///
    /// # Safety
    /// `find` does as [`Find`] says, among the free blocks of at least [`LEAST_CHOSEN`](Self::LEAST_CHOSEN) bytes. `old` is a
    /// live block of this heap, at the alignment of `layout`.
    pub unsafe fn place_by(
        &mut self,
        old: Option<(NonNull<u8>, usize)>,
        layout: Layout,
        fit: Fit,
        find: Find<'_>,
    ) -> Result<NonNull<u8>, AllocError> {
        let (heap, policy) = (Exclusive::of(self), Found(fit, find));
        match old {
            // SAFETY: the caller guarantees that the block is live, and has this size and alignment.
            Some(old) => unsafe { calls::resize(heap, old, (layout.size(), layout.align()), policy) },
            None => calls::allocate(heap, layout, policy),
        }
    }
}
