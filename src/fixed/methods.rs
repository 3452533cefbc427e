//! What the locked heaps have in common, written once.

/// Expands to the methods and the traits of a locked heap.
///
/// The type implements [`Locked`](super::shared::Locked).
macro_rules! locked_heap {
    ([$($generics:tt)*] $name:literal $heap:ty) => {
        const _: () = {
            use core::alloc::{GlobalAlloc, Layout};
            use core::ptr::{NonNull, null_mut};
            use $crate::fixed::blocks::LockedBlocks;
            use $crate::fixed::looks::{self, look};
            use $crate::fixed::shared::{Locked, run_job};
            use $crate::heap::calls::{self, BestFit};
            use $crate::support::misuse::or_abort;
            use $crate::heap::{AllocError, Finder, Fit, Heap};
            use $crate::support::block_info::Block;
            use $crate::support::corruption::Corruption;
            use $crate::support::stats::Stats;

            impl<$($generics)*> $heap {
                #[inline(always)]
                fn access(&self) -> &Self {
                    self
                }

                /// Runs `call`, which reads totals or a used block, under the lock.
                #[inline(always)]
                fn peek<T>(&self, call: impl FnOnce(&Heap) -> T) -> T {
                    self.with_state(false, |state| call(&state.heap))
                }

                /// Runs `call`, which may read the index, under the lock.
                pub(crate) fn look<T>(&self, call: impl Fn(&Heap) -> T) -> T {
                    look(self, |state| call(&state.heap))
                }

                $crate::heap::api::allocation_methods!();

                /// The free block that [`allocate_with`](Self::allocate_with) would cut from. Nothing changes.
                #[must_use]
                pub fn find(&self, layout: Layout, fit: Fit) -> Option<Block> {
                    let mut finder = Finder::new(layout, fit);
                    run_job(self, |state| finder.step(&state.heap));
                    finder.found
                }

                /// Every block, used or free, in address order. The lock is not held between steps, so the
                /// loop may allocate. O(blocks).
                pub fn blocks(&self) -> LockedBlocks<'_> {
                    LockedBlocks::new(self)
                }

                /// How the memory is spent. O(blocks), a few at a time under the lock. If other calls come between those, the
                /// bytes are those of one instant, and how many of the blocks are used is an estimate.
                #[must_use]
                pub fn stats(&self) -> Stats {
                    looks::stats(self)
                }

                /// [`Stats::used_bytes`] alone. O(1).
                #[must_use]
                pub fn used_bytes(&self) -> usize {
                    self.peek(Heap::used_bytes)
                }

                /// [`Stats::free_bytes`] alone. O(1).
                #[must_use]
                pub fn free_bytes(&self) -> usize {
                    self.peek(Heap::free_bytes)
                }

                /// [`Stats::peak_used_bytes`] alone. O(1).
                #[must_use]
                pub fn peak_used_bytes(&self) -> usize {
                    self.peek(Heap::peak_used_bytes)
                }

                /// [`Stats::largest_free_block`] alone. O(log n).
                #[must_use]
                pub fn largest_free_block(&self) -> usize {
                    self.look(Heap::largest_free_block)
                }

                /// Verifies the heap as [`Heap::check`](crate::Heap::check) does, a few blocks at a time under the lock. If other
                /// calls come between those, it verifies each block that they leave alone, and its links, but not the totals.
                ///
                /// # Errors
                /// The first damage found, and its place.
                pub fn check(&self) -> Result<(), Corruption> {
                    looks::check(self)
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

            impl<$($generics)*> core::fmt::Debug for $heap {
                fn fmt(&self, out: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                    out.debug_struct($name).field("used_bytes", &self.used_bytes()).finish_non_exhaustive()
                }
            }
        };
    };
}
