//! The calls that every fixed heap offers, written once so that they have one name and one meaning.

use super::Heap;
use super::access::Exclusive;
use super::calls::{self, BestFit};
use super::error::AllocError;
use super::index::fit::Fit;
use crate::support::misuse::or_abort;
use core::alloc::Layout;
use core::ptr::NonNull;

/// The alignment of the C-style calls.
pub(crate) const C_ALIGN: usize = 16;

/// Expands to the allocation methods of a heap.
///
/// The type supplies `access`, which gives its [`Access`](super::access::Access), and `peek`, which runs a closure that
/// reads totals or a used block. The argument is `mut` for a heap that needs `&mut self`.
macro_rules! allocation_methods {
    ($($mutable:tt)?) => {
        /// Allocates from a smallest free block that holds `layout`. O(log n). A size of zero gets a
        /// block too.
        ///
        /// At an alignment above 8, if no free block has room for any padding, the holes are walked. That is
        /// O(n) for a request that fails. A run of successful ones of one size and alignment is O(n) in all, and
        /// O(log n) more for each. On a device, interrupts may use the heap during that walk, and it may miss a hole
        /// that one of them makes or changes.
        ///
        /// # Errors
        /// No free block holds the layout. Nothing has changed.
        #[inline]
        pub fn allocate(&$($mutable)? self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
            calls::allocate(self.access(), layout, BestFit)
        }

        /// As [`allocate`](Self::allocate), from the free block that `fit` chooses.
        ///
        /// # Errors
        /// No free block holds the layout. Nothing has changed.
        pub fn allocate_with(&$($mutable)? self, layout: Layout, fit: Fit) -> Result<NonNull<u8>, AllocError> {
            calls::allocate(self.access(), layout, fit)
        }

        /// Frees a block and merges it with its free neighbours. O(log n).
        ///
        /// # Safety
        /// `ptr` is a live block of this heap, and `layout` is its layout. A double free that is seen
        /// ends the program.
        #[inline]
        pub unsafe fn deallocate(&$($mutable)? self, ptr: NonNull<u8>, layout: Layout) {
            // SAFETY: the caller guarantees that `ptr` is a live block of this heap with this layout.
            unsafe { calls::free(self.access(), ptr, layout.size(), layout.align()) };
        }

        /// Gives a block a new size at the same alignment, and keeps the lesser size of its contents.
        /// O(log n), and the copy.
        ///
        /// The block shrinks in place, grows into the free block after it, or slides back into the one
        /// before it. Only if none of that is enough does it move to the best fit.
        ///
        /// # Errors
        /// There is no room. The block is whole and still the caller's. Shrinking never fails.
        ///
        /// # Safety
        /// As for [`deallocate`](Self::deallocate). On success only the new pointer may be used.
        #[inline]
        pub unsafe fn reallocate(
            &$($mutable)? self,
            ptr: NonNull<u8>,
            layout: Layout,
            new_size: usize,
        ) -> Result<NonNull<u8>, AllocError> {
            // SAFETY: the caller guarantees that `ptr` is a live block of this heap with this layout. A layout's
            // alignment is a power of two.
            unsafe { calls::resize(self.access(), (ptr, layout.size()), (new_size, layout.align()), BestFit) }
        }

        /// As [`reallocate`](Self::reallocate); `fit` chooses the place of a block that has to move.
        ///
        /// # Errors
        /// As for `reallocate`.
        ///
        /// # Safety
        /// As for `reallocate`.
        pub unsafe fn reallocate_with(
            &$($mutable)? self,
            ptr: NonNull<u8>,
            layout: Layout,
            new_size: usize,
            fit: Fit,
        ) -> Result<NonNull<u8>, AllocError> {
            // SAFETY: the caller guarantees that `ptr` is a live block of this heap with this layout. A layout's
            // alignment is a power of two.
            unsafe { calls::resize(self.access(), (ptr, layout.size()), (new_size, layout.align()), fit) }
        }

        /// Slides a block into the free space before it, contents and all, and gives its new address.
        /// O(log n), and the copy.
        ///
        /// Sliding every block, in address order, defragments the heap: each [`Region`](crate::Region) is left with one
        /// free block, apart from the gaps that alignment needs.
        ///
        /// # Safety
        /// As for [`deallocate`](Self::deallocate). Only the returned pointer may be used afterwards.
        #[must_use = "the old pointer is no longer valid"]
        pub unsafe fn slide(&$($mutable)? self, ptr: NonNull<u8>, layout: Layout) -> NonNull<u8> {
            // SAFETY: the caller guarantees that `ptr` is a live block of this heap with this layout.
            unsafe { calls::slide(self.access(), ptr, layout) }
        }

        /// Allocates `size` bytes aligned to 16, as C's `malloc` does.
        ///
        /// # Errors
        /// No free block holds that many. Nothing has changed.
        pub fn c_malloc(&$($mutable)? self, size: usize) -> Result<NonNull<u8>, AllocError> {
            match Layout::from_size_align(size, $crate::heap::api::C_ALIGN) {
                Ok(layout) => self.allocate(layout),
                Err(_) => Err(calls::refuse(self.access(), size)),
            }
        }

        /// Frees a block by its pointer alone, as C's `free` does. Null is ignored.
        ///
        /// # Safety
        /// `ptr` is null or a live block of this heap.
        pub unsafe fn c_free(&$($mutable)? self, ptr: *mut u8) {
            if let Some(ptr) = NonNull::new(ptr) {
                // SAFETY: `ptr` is not null, so the caller guarantees that it is a live block of this heap.
                unsafe { calls::free(self.access(), ptr, None, $crate::heap::api::C_ALIGN) };
            }
        }

        /// As C's `realloc`: null allocates, a size of zero frees and gives `None`, and anything else
        /// is [`reallocate`](Self::reallocate) at an alignment of 16 if the block has to move.
        ///
        /// # Errors
        /// There is no room. The block is whole and still the caller's.
        ///
        /// # Safety
        /// As for [`c_free`](Self::c_free). On success only the new pointer may be used.
        pub unsafe fn c_realloc(
            &$($mutable)? self,
            ptr: *mut u8,
            size: usize,
        ) -> Result<Option<NonNull<u8>>, AllocError> {
            let Some(block) = NonNull::new(ptr) else { return self.c_malloc(size).map(Some) };
            if size == 0 {
                // SAFETY: the caller guarantees that `ptr` is a live block of this heap.
                unsafe { self.c_free(ptr) };
                return Ok(None);
            }
            let new = (size, $crate::heap::api::C_ALIGN);
            // SAFETY: the caller guarantees that `block` is a live block of this heap, and `C_ALIGN` is a power of two.
            unsafe { calls::resize(self.access(), (block, None), new, BestFit) }.map(Some)
        }

        /// How many requests have failed, and the largest of them. O(1).
        #[cfg(feature = "failures")]
        #[must_use]
        pub fn failures(&self) -> $crate::heap::Failures {
            self.peek(Heap::failures_so_far)
        }

        /// How many bytes of a block the caller may use: at least what was asked for.
        ///
        /// # Safety
        /// `ptr` is a live block of this heap.
        #[must_use]
        pub unsafe fn usable_size(&self, ptr: NonNull<u8>) -> usize {
            // SAFETY: the caller guarantees that `ptr` is a live block of this heap.
            or_abort(self.peek(|heap| unsafe { heap.try_usable_size(ptr) }))
        }
    };
}
pub(crate) use allocation_methods;

impl Heap {
    #[inline(always)]
    fn access(&mut self) -> &Exclusive {
        Exclusive::of(self)
    }

    #[inline(always)]
    pub(crate) fn peek<T>(&self, call: impl FnOnce(&Heap) -> T) -> T {
        call(self)
    }

    #[cfg(has_os)]
    pub(crate) fn look<T>(&self, call: impl Fn(&Heap) -> T) -> T {
        call(self)
    }

    #[cfg(feature = "failures")]
    pub(crate) fn failures_so_far(&self) -> crate::heap::failures::Failures {
        self.failures.get()
    }

    allocation_methods!(mut);
}
