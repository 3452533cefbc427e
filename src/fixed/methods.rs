//! What the locked heaps have in common, written once.

/// Expands to the methods and the traits of a locked heap.
///
/// The type supplies `with_state`, which takes the lock and sees that the heap has its memory, unless it is told that
/// the caller holds a block; and `add_memory`, which is called there when a request fails and tells whether to try again.
macro_rules! locked_heap {
    ([$($generics:tt)*] $name:literal $heap:ty) => {
        const _: () = {
            use core::alloc::{GlobalAlloc, Layout};
            use core::ptr::{NonNull, null_mut};
            use $crate::fixed::blocks::LockedBlocks;
            use $crate::fixed::shared::{AnyHeap, State};
            use $crate::heap::{BestFit, Policy, Served};
            use $crate::support::misuse::{Misuse, or_abort};
            use $crate::heap::{AllocError, Fit, Heap};
            use $crate::support::block_info::Block;
            use $crate::support::corruption::Corruption;
            use $crate::support::stats::Stats;

            impl<$($generics)*> $heap {
                #[inline(always)]
                fn serve<T>(
                    &self,
                    block: Option<NonNull<u8>>,
                    call: impl FnOnce(&mut Heap) -> Result<T, Misuse>,
                ) -> T {
                    // SAFETY: only an `unsafe fn` names a block, and it requires one of this heap.
                    or_abort(self.with_state(block.is_some(), #[inline(always)] |state| call(unsafe { state.change(block) })))
                }

                #[inline(always)]
                pub(crate) fn look<T>(&self, call: impl FnOnce(&Heap) -> T) -> T {
                    self.with_state(false, |state| call(&state.heap))
                }

                /// Serves a request for `size` bytes at `align`.
                #[inline(always)]
                fn place(
                    &self,
                    block: Option<NonNull<u8>>,
                    (size, align): (usize, usize),
                    call: impl Fn(&mut Heap) -> Served,
                ) -> Result<NonNull<u8>, AllocError> {
                    self.serve(block, #[inline(always)] |heap| {
                        loop {
                            let served = call(heap)?;
                            if served.is_some() || !self.add_memory(heap, size, align)? {
                                return Ok(heap.outcome(served, size));
                            }
                        }
                    })
                }

                $crate::heap::api::allocation_methods!();

                /// The free block that [`allocate_with`](Self::allocate_with) would cut from. Nothing changes.
                #[must_use]
                pub fn find(&self, layout: Layout, fit: Fit) -> Option<Block> {
                    self.look(|heap| heap.find(layout, fit))
                }

                /// Every block, used or free, in address order. The lock is not held between steps, so the
                /// loop may allocate. O(blocks).
                pub fn blocks(&self) -> LockedBlocks<'_> {
                    LockedBlocks::new(self)
                }

                /// How the memory is spent. O(blocks), under the lock.
                #[must_use]
                pub fn stats(&self) -> Stats {
                    self.look(Heap::stats)
                }

                /// [`Stats::used_bytes`] alone. O(1).
                #[must_use]
                pub fn used_bytes(&self) -> usize {
                    self.look(Heap::used_bytes)
                }

                /// [`Stats::largest_free_block`] alone. O(log n).
                #[must_use]
                pub fn largest_free_block(&self) -> usize {
                    self.look(Heap::largest_free_block)
                }

                /// Verifies the heap under the lock, as [`Heap::check`](crate::Heap::check) does.
                ///
                /// # Errors
                /// The first damage found, and its place.
                pub fn check(&self) -> Result<(), Corruption> {
                    self.look(Heap::check)
                }
            }

            // SAFETY: the heap gives out disjoint blocks that fit their layouts, and no call unwinds.
            unsafe impl<$($generics)*> GlobalAlloc for $heap {
                #[inline]
                unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
                    self.allocate(layout).map_or(null_mut(), NonNull::as_ptr)
                }

                #[inline]
                unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
                    // SAFETY: the caller gives a live block, which is not null, and its layout.
                    unsafe { self.deallocate(NonNull::new_unchecked(ptr), layout) }
                }

                #[inline]
                unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
                    // SAFETY: the caller gives a live block, which is not null, and its layout.
                    let moved = unsafe { self.reallocate(NonNull::new_unchecked(ptr), layout, new_size) };
                    moved.map_or(null_mut(), NonNull::as_ptr)
                }
            }

            impl<$($generics)*> AnyHeap for $heap {
                fn visit(&self, work: &mut dyn FnMut(&mut State)) {
                    self.with_state(false, work);
                }
            }

            impl<$($generics)*> core::fmt::Debug for $heap {
                fn fmt(&self, out: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                    out.debug_struct($name).field("used_bytes", &self.used_bytes()).finish_non_exhaustive()
                }
            }
        };
    };
    ([$($generics:tt)*] $name:literal $heap:ty, fixed) => {
        locked_heap!([$($generics)*] $name $heap);

        impl<$($generics)*> $heap {
            #[inline(always)]
            fn add_memory(
                &self,
                _: &mut $crate::heap::Heap,
                _: usize,
                _: usize,
            ) -> Result<bool, $crate::support::misuse::Misuse> {
                Ok(false)
            }
        }
    };
}
