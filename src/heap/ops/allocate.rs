//! Allocating: a search of the index, and a cut from the block that it finds.

use crate::heap::Heap;
use crate::heap::block::{self, Free, GRANULE, Header, Links, Used};
use crate::heap::guard::CHECKS_REUSE;
use crate::support::misuse::Misuse;
use core::alloc::Layout;
use core::ptr::NonNull;

/// A block, or none for lack of room; or the caller's bug.
pub(crate) type Served = Result<Option<NonNull<u8>>, Misuse>;

impl Heap {
    /// Allocates by best fit, in O(log n). It leaves out the last resort of an aligned request.
    #[inline(always)]
    pub(crate) fn try_allocate(&mut self, layout: Layout) -> Served {
        if CHECKS_REUSE || cfg!(favours_size) {
            self.probe_and_carve(layout)
        } else if !self.home.is_alone() {
            Ok(self.allocate_anywhere(layout))
        } else if layout.align() > GRANULE {
            Ok(self.allocate_aligned(layout))
        } else {
            Ok(self.allocate_plainly(block::size_for(layout.size())))
        }
    }

    /// Whether [`try_allocate`](Self::try_allocate) would succeed.
    pub(crate) fn has_room_for(&self, layout: Layout) -> bool {
        self.home.probe(block::size_for(layout.size()), layout.align()).is_some()
    }

    /// The way that serves any request in any build.
    #[inline(always)]
    fn probe_and_carve(&mut self, layout: Layout) -> Served {
        let size = block::size_for(layout.size());
        let has_no_choice = !CHECKS_REUSE && layout.align() <= GRANULE && self.home.is_alone();
        let exact = if has_no_choice { self.home.index.listed_exactly(size) } else { None };
        let chosen = exact.or_else(
            #[inline(always)]
            || self.home.probe(size, layout.align()),
        );
        self.allocate_from(chosen, layout)
    }

    /// `chosen` is a free block of this heap that holds `layout`.
    #[inline(always)]
    pub(super) fn allocate_from(&mut self, chosen: Option<Free>, layout: Layout) -> Served {
        self.guard_links()?;
        let Some(free) = chosen else { return Ok(None) };
        // SAFETY: the caller chose the block for this layout.
        unsafe { self.carve(free, (block::size_for(layout.size()), layout.align()), layout.size()) }.map(Some)
    }

    /// Cuts a block of `size` bytes, for a `request` of that many, from the first place in `free` that is aligned.
    ///
    /// # Safety
    /// `free` is a free block of this heap that holds `size` bytes at `align`. `size` is the block size for `request`.
    #[inline(always)]
    pub(super) unsafe fn carve(
        &mut self,
        free: Free,
        (size, align): (usize, usize),
        request: usize,
    ) -> Result<NonNull<u8>, Misuse> {
        let start = free.start() + free.padding(align);
        self.guard_reuse(free, start..start + size)?;
        // SAFETY: the caller guarantees that the block is free, and holds the padding and the size for the request.
        unsafe {
            let used = Used::at(self.cut_aligned(Links::at(free.start()), size, align), size);
            self.guard_handing_out(used, request).map(|()| used.payload())
        }
    }

    /// The work of [`carve`](Self::carve), with arguments and a result that fit a small processor's registers. It gives the
    /// new block's start. In WebAssembly a call costs too much time for the bytes that it saves.
    ///
    /// # Safety
    /// As for `carve`, of the block that has these `links`.
    #[cfg_attr(all(favours_size, not(target_family = "wasm")), inline(never))]
    #[cfg_attr(any(not(favours_size), target_family = "wasm"), inline(always))]
    unsafe fn cut_aligned(&mut self, links: Links, size: usize, align: usize) -> usize {
        let free = Free::with_links(links);
        let start = free.start() + free.padding(align);
        // SAFETY: the caller guarantees that the block is free, and holds the padding and the size.
        unsafe {
            let span = self.home.index_for(start).take(free);
            self.cut_at(span, start, Header::of_used(size, false));
        }
        start
    }
}

// A build for speed takes these shorter ways to the same blocks, in a heap of one zone. It finds no misuse while it allocates, so
// they give a result that fits a register.
impl Heap {
    /// Tries the list for the size, the later lists, the spare and the trees, in that order.
    #[inline(always)]
    fn allocate_plainly(&mut self, size: usize) -> Option<NonNull<u8>> {
        let index = &mut self.home.index;
        // SAFETY: each block is taken from where it was found, and holds the size. The first has no more.
        let used = unsafe {
            if let Some(exact) = index.listed_exactly(size) {
                let span = index.take_listed(exact);
                self.use_whole(span)
            } else if let Some(listed) = index.listed_from(size + GRANULE) {
                let span = index.take_listed(listed);
                self.cut_listed(span, size)
            } else if let Some(spare) = index.least_spare(size) {
                let span = index.take_spare(spare);
                self.cut_at(span, span.start(), Header::of_used(size, false))
            } else {
                return self.allocate_large(size);
            }
        };
        Some(used.payload())
    }

    #[inline(never)]
    fn allocate_large(&mut self, size: usize) -> Option<NonNull<u8>> {
        let span = self.home.index.take_large(size)?;
        // SAFETY: the span was a free block that holds the size.
        Some(unsafe { self.cut_at(span, span.start(), Header::of_used(size, false)) }.payload())
    }

    /// Tries the lists, the spare and the trees, in that order.
    #[inline(always)]
    fn allocate_aligned(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let (index, size, align) = (&mut self.home.index, block::size_for(layout.size()), layout.align());
        // SAFETY: each block is taken from where it was found, and holds the padding and the size. The padding is shorter
        // than a listed block, or is compared with the bound here.
        unsafe {
            let wanted = match index.listed_fit(size, align) {
                Ok(listed) => {
                    let span = index.take_listed(listed);
                    return Some(self.cut_padded::<true>(span, listed.padding(align), size).payload());
                }
                Err(wanted) => wanted,
            };
            let suits = |spare: &Free| spare.can_pad(size, align) && spare.padding(align) < index.bound();
            if let Some(spare) = index.least_spare(wanted).filter(suits) {
                let span = index.take_spare(spare);
                return Some(self.cut_padded::<false>(span, spare.padding(align), size).payload());
            }
        }
        self.allocate_anywhere(layout)
    }

    #[inline(never)]
    fn allocate_anywhere(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        if layout.size() < self.home.index.bound() {
            self.home.index.raise_floor();
        }
        self.probe_and_carve(layout).unwrap_or(None)
    }
}
