//! References to the fixed heaps as `allocator-api2` allocators.
//!
//! Only references are allocators: a collection then borrows its heap, which cannot move or be dropped.
//! Unlike the heaps' own `allocate`, the trait takes no memory for a size of zero, because collections
//! never free such a block.

use super::locked::LockedHeap;
use super::static_heap::StaticHeap;
use crate::heap::AllocError;
use crate::lock::Lock;
use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;

/// A block of no bytes takes no memory.
fn allocate(heap: &impl GlobalAlloc, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
    let block =
    // SAFETY: the size is not zero.
        if layout.size() == 0 { layout.dangling_ptr().as_ptr() } else { unsafe { heap.alloc(layout) } };
    whole(block, layout)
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
/// As for [`deallocate`], with the layout `old`.
unsafe fn resize(
    heap: &impl GlobalAlloc,
    block: NonNull<u8>,
    old: Layout,
    new: Layout,
) -> Result<NonNull<[u8]>, AllocError> {
    // SAFETY: the caller guarantees that `block` is live, from `heap`, and has the layout `old`. A fixed heap takes the
    // alignment given to `realloc` as the one to keep, and needs only that the block has it already.
    unsafe {
        if old.size() != 0
            && new.size() != 0
            && block.addr().get().is_multiple_of(new.align())
            && let Ok(claimed) = Layout::from_size_align(old.size(), new.align())
        {
            return whole(heap.realloc(block.as_ptr(), claimed, new.size()), new);
        }
        let moved = allocate(heap, new)?;
        moved.cast().copy_from_nonoverlapping(block, old.size().min(new.size()));
        deallocate(heap, block, old);
        Ok(moved)
    }
}

macro_rules! arena {
    ([$($generics:tt)*] $heap:ty) => {
        arena!(allocator_api2 [$($generics)*] $heap);
        arena!(allocator_api2_02 [$($generics)*] $heap);
    };
    ($api:ident [$($generics:tt)*] $heap:ty) => {
        const _: () = {
            use $api::alloc::{AllocError, Allocator};
            type Outcome = Result<NonNull<[u8]>, AllocError>;

            // SAFETY: blocks stay valid while the heap is borrowed, and copies of the reference share them.
            unsafe impl<$($generics)*> Allocator for &$heap {
                fn allocate(&self, layout: Layout) -> Outcome {
                    allocate(*self, layout).or(Err(AllocError))
                }

                unsafe fn deallocate(&self, ptr: NonNull<u8>, layout: Layout) {
                    // SAFETY: the caller guarantees that `ptr` is a live block of this heap with this layout.
                    unsafe { deallocate(*self, ptr, layout) }
                }

                unsafe fn grow(&self, ptr: NonNull<u8>, old: Layout, new: Layout) -> Outcome {
                    // SAFETY: the caller guarantees that `ptr` is a live block of this heap with the layout `old`.
                    unsafe { resize(*self, ptr, old, new) }.or(Err(AllocError))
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
                    unsafe { resize(*self, ptr, old, new) }.or(Err(AllocError))
                }
            }
        };
    };
}

arena!([L: Lock] LockedHeap<L>);
arena!([const N: usize, L: Lock] StaticHeap<N, L>);
#[cfg(has_os)]
arena!([] super::mmap::MmapHeap);
