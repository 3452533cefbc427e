//! `SnugAlloc`, arenas, and references to the fixed heaps and to recorders, as `allocator-api2` allocators.
//!
//! A fixed heap is none itself: a collection borrows it, so that it cannot move or be dropped. Unlike the heaps' own
//! `allocate`, the trait takes no memory for a size of zero, because collections never free such a block.

use crate::fixed::{Arena, GrowingHeap, LockedHeap, Source, StaticHeap};
use crate::heap::AllocError;
use crate::inspect::{Recorder, TraceSink};
use crate::lock::Lock;
use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;

/// A block of no bytes takes no memory.
fn allocate(heap: &impl GlobalAlloc, layout: Layout, zeroed: bool) -> Result<NonNull<[u8]>, AllocError> {
    // SAFETY: the size is not zero.
    let take = || unsafe { if zeroed { heap.alloc_zeroed(layout) } else { heap.alloc(layout) } };
    whole(if layout.size() == 0 { layout.dangling_ptr().as_ptr() } else { take() }, layout)
}

fn whole(block: *mut u8, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
    Ok(NonNull::slice_from_raw_parts(NonNull::new(block).ok_or(AllocError)?, layout.size()))
}

/// # Safety
/// `block` is from [`allocate`] or [`resize`] on `heap`, with this layout.
unsafe fn deallocate(heap: &impl GlobalAlloc, block: NonNull<u8>, layout: Layout) {
    if layout.size() != 0 {
        // SAFETY: the caller guarantees that `block` is live and has this layout. It has bytes, so it is from `heap`.
        unsafe { heap.dealloc(block.as_ptr(), layout) };
    }
}

/// # Safety
/// As for [`deallocate`], with the layout `old`. `is_fixed` only for a fixed heap.
unsafe fn resize(
    heap: &impl GlobalAlloc,
    block: NonNull<u8>,
    old: Layout,
    new: Layout,
    is_fixed: bool,
) -> Result<NonNull<[u8]>, AllocError> {
    // SAFETY: the caller guarantees that `block` is live, from `heap`, and has the layout `old`. A fixed heap takes the
    // alignment given to `realloc` as the one to keep, and needs only that the block has it already.
    unsafe {
        if old.size() != 0
            && new.size() != 0
            && (is_fixed || new.align() == old.align())
            && block.addr().get().is_multiple_of(new.align())
            && let Ok(claimed) = Layout::from_size_align(old.size(), new.align())
        {
            return whole(heap.realloc(block.as_ptr(), claimed, new.size()), new);
        }
        let moved = allocate(heap, new, false)?;
        moved.cast().copy_from_nonoverlapping(block, old.size().min(new.size()));
        deallocate(heap, block, old);
        Ok(moved)
    }
}

/// Implements each version of the trait for an `$allocator`, which leads to a `GlobalAlloc` through that many `*`.
macro_rules! allocator {
    ([$($generics:tt)*] $allocator:ty, [$($to_heap:tt)*], $is_fixed:literal) => {
        allocator!(allocator_api2 [$($generics)*] $allocator, [$($to_heap)*], $is_fixed);
        allocator!(allocator_api2_03 [$($generics)*] $allocator, [$($to_heap)*], $is_fixed);
        allocator!(allocator_api2_02 [$($generics)*] $allocator, [$($to_heap)*], $is_fixed);
    };
    ($api:ident [$($generics:tt)*] $allocator:ty, [$($to_heap:tt)*], $is_fixed:literal) => {
        const _: () = {
            use $api::alloc::{AllocError, Allocator};
            type Outcome = Result<NonNull<[u8]>, AllocError>;

            // SAFETY: a fixed heap's blocks stay valid while it is borrowed, and copies of the reference share them. Those of
            // a `SnugAlloc` or an arena do not lie in the value, and stay valid when that moves. An arena's clones share them.
            unsafe impl<$($generics)*> Allocator for $allocator {
                fn allocate(&self, layout: Layout) -> Outcome {
                    allocate($($to_heap)* self, layout, false).or(Err(AllocError))
                }

                fn allocate_zeroed(&self, layout: Layout) -> Outcome {
                    allocate($($to_heap)* self, layout, true).or(Err(AllocError))
                }

                unsafe fn deallocate(&self, ptr: NonNull<u8>, layout: Layout) {
                    // SAFETY: the caller guarantees that `ptr` is a live block of this heap with this layout.
                    unsafe { deallocate($($to_heap)* self, ptr, layout) }
                }

                unsafe fn grow(&self, ptr: NonNull<u8>, old: Layout, new: Layout) -> Outcome {
                    // SAFETY: the caller guarantees that `ptr` is a live block of this heap with the layout `old`.
                    unsafe { resize($($to_heap)* self, ptr, old, new, $is_fixed) }.or(Err(AllocError))
                }

                unsafe fn grow_zeroed(&self, ptr: NonNull<u8>, old: Layout, new: Layout) -> Outcome {
                    // SAFETY: the caller guarantees that `ptr` is a live block of this heap with the layout `old`, and
                    // that `new` is no smaller. The new bytes lie in the grown block.
                    unsafe {
                        let grown = Allocator::grow(self, ptr, old, new)?;
                        grown.cast::<u8>().add(old.size()).write_bytes(0, new.size() - old.size());
                        Ok(grown)
                    }
                }

                unsafe fn shrink(&self, ptr: NonNull<u8>, old: Layout, new: Layout) -> Outcome {
                    // SAFETY: the caller guarantees that `ptr` is a live block of this heap with the layout `old`.
                    unsafe { resize($($to_heap)* self, ptr, old, new, $is_fixed) }.or(Err(AllocError))
                }
            }
        };
    };
}

allocator!([L: Lock] &LockedHeap<L>, [*], true);
allocator!([const N: usize, L: Lock] &StaticHeap<N, L>, [*], true);
allocator!([S: Source, L: Lock] &GrowingHeap<S, L>, [*], true);
allocator!([L: Lock] Arena<'_, L>, [], true);
allocator!([A: GlobalAlloc, S: TraceSink, L: Lock] &Recorder<A, S, L>, [*], false);
#[cfg(has_os)]
allocator!([] &crate::fixed::MmapHeap, [*], true);
#[cfg(has_os)]
allocator!([] crate::hosted::SnugAlloc, [], false);
