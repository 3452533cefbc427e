//! Allocating: a search of the index, and a cut from the block that it finds.

use crate::heap::Heap;
use crate::heap::block::{self, Free, GRANULE};
use crate::heap::guard::CHECKS_REUSE;
use crate::heap::index::fit::Fit;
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
        if CHECKS_REUSE { heap.choose_and_allocate(layout) } else { Ok(heap.allocate_best(layout)) }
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

// An ordinary build finds no misuse while it allocates, so these give a result that fits a register.
impl Heap {
    /// Tries the list for the size, the later lists, the spare and the trees, in that order.
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
    fn allocate_best(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let has_a_choice_to_make = layout.align() > GRANULE || !self.home.is_alone();
        if has_a_choice_to_make {
            return self.allocate_aligned(layout);
        }
        let (index, size) = (&mut self.home.index, block::size_for(layout.size()));
        // SAFETY: each block is taken from where it was found, and holds the size. The first has no more.
        let used = unsafe {
            if let Some(span) = index.take_exactly(size) {
                self.use_whole(span)
            } else if let Some(listed) = index.listed_from(size + GRANULE) {
                let span = index.take_listed(listed);
                self.cut_listed(span, size)
            } else if let Some(spare) = index.least_spare(size) {
                let span = index.take_spare(spare);
                self.cut(span, size, false)
            } else {
                return self.allocate_large(size);
            }
        };
        Some(used.payload())
    }

    #[cfg_attr(not(favours_size), inline(never))]
    fn allocate_large(&mut self, size: usize) -> Option<NonNull<u8>> {
        let span = self.home.index.take_large(size)?;
        // SAFETY: the span was a free block that holds the size.
        Some(unsafe { self.cut(span, size, false) }.payload())
    }

    #[inline(never)]
    fn allocate_aligned(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let size = block::size_for(layout.size());
        let tries_lists_first = !cfg!(favours_size) && self.home.is_alone();
        let listed = tries_lists_first.then(|| self.home.index.listed_fit(size, layout.align())).flatten();
        let Some(listed) = listed else { return self.allocate_anywhere(layout) };
        let (index, padding) = (&mut self.home.index, listed.padding(layout.align()));
        // SAFETY: the block is first in its list, and holds the padding and the size.
        let used = unsafe {
            let span = index.take_listed(listed);
            let span = index.skip(span, padding);
            self.cut(span, size, padding != 0)
        };
        Some(used.payload())
    }

    #[cfg_attr(not(favours_size), inline(never))]
    fn allocate_anywhere(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        self.choose_and_allocate(layout).unwrap_or(None)
    }
}

impl Heap {
    #[inline(always)]
    fn choose_and_allocate(&mut self, layout: Layout) -> Served {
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
        // SAFETY: the block is in its zone's index, and holds the padding and the size, which is that for the layout.
        unsafe {
            let span = index.take(free);
            let span = index.skip(span, padding);
            let used = self.cut(span, size, padding != 0);
            self.guard_handing_out(used, layout.size()).map(|()| Some(used.payload()))
        }
    }
}
