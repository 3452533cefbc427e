//! Allocating: the quick cases first, then a search of the index, and a cut from the block that it finds.

use crate::heap::Heap;
use crate::heap::block::{self, Free, GRANULE, Used};
use crate::heap::guard::CHECKS_REUSE;
use crate::heap::index::fit::Fit;
use crate::support::config::FAVOURS_SPEED;
use crate::support::misuse::Misuse;
use core::alloc::Layout;
use core::ptr::NonNull;

/// A block, or none for lack of room; or the caller's bug.
pub(crate) type Served = Result<Option<NonNull<u8>>, Misuse>;

/// A way to choose a free block. Best fit is a type of its own, so that it links none of the others.
pub(crate) trait Policy: Copy {
    fn allocate(self, heap: &mut Heap, layout: Layout) -> Served;
}

#[derive(Clone, Copy)]
pub(crate) struct BestFit;

impl Policy for BestFit {
    #[inline(always)]
    fn allocate(self, heap: &mut Heap, layout: Layout) -> Served {
        if CHECKS_REUSE {
            return heap.search_and_allocate(layout);
        }
        if FAVOURS_SPEED
            && layout.align() <= GRANULE
            && heap.home.is_alone()
            && let Some(used) = heap.home.index.allocate_quickly(block::size_for(layout.size()))
        {
            return heap.hand_out(used, layout.size()).map(Some);
        }
        Ok(heap.allocate_slowly(layout))
    }
}

impl Policy for Fit {
    fn allocate(self, heap: &mut Heap, layout: Layout) -> Served {
        if self == Fit::Best {
            return BestFit.allocate(heap, layout);
        }
        let size = block::size_for(layout.size());
        let served = heap.allocate_from(heap.home.choose(size, layout.align(), self, heap.rover), layout)?;
        if let (Fit::Next, Some(payload)) = (self, served) {
            heap.rover = payload.addr().get() - block::HEADER + size;
        }
        Ok(served)
    }
}

impl Heap {
    /// For a build that finds no misuse while it allocates, so that the result fits a register.
    #[inline(never)]
    fn allocate_slowly(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        if FAVOURS_SPEED
            && layout.align() > GRANULE
            && self.home.is_alone()
            && let Some(used) =
                self.home.index.allocate_aligned_quickly(block::size_for(layout.size()), layout.align())
        {
            return self.hand_out(used, layout.size()).ok();
        }
        self.search_and_allocate(layout).ok().flatten()
    }

    #[cfg_attr(favours_size, inline(always))]
    #[cfg_attr(not(favours_size), inline(never))]
    fn search_and_allocate(&mut self, layout: Layout) -> Served {
        let chosen = self.home.best_fit(block::size_for(layout.size()), layout.align());
        self.allocate_from(chosen, layout)
    }

    /// `chosen` is a free block of this heap that holds `layout`.
    #[inline(always)]
    fn allocate_from(&mut self, chosen: Option<Free>, layout: Layout) -> Served {
        self.guard_links()?;
        let Some(free) = chosen else { return Ok(None) };
        let (size, padding) = (block::size_for(layout.size()), free.padding(layout.align()));
        self.guard_reuse(free, free.start() + padding..free.start() + padding + size)?;
        let index = self.home.index_for(free.start());
        // SAFETY: the block is in its zone's index, and holds the padding and the size.
        let used = unsafe {
            let span = index.take(free);
            index.cut(span, padding, size, false)
        };
        self.hand_out(used, layout.size()).map(Some)
    }

    /// Counts `used`, just made for a request of `size` bytes, and gives it to the caller.
    #[inline(always)]
    pub(super) fn hand_out(&mut self, used: Used, size: usize) -> Result<NonNull<u8>, Misuse> {
        self.used += used.capacity();
        self.peak = self.peak.max(self.used);
        // SAFETY: the block was made for that size.
        unsafe { self.guard_handing_out(used, size) }.map(|()| used.payload())
    }
}
