//! Resizing: a block stays if it can, else slides back into free space, and only else moves.

use super::allocate::{Policy, Served};
use crate::heap::Heap;
use crate::heap::block::{self, Used};
use crate::support::hardened::HAS_CANARIES;
use crate::support::misuse::Misuse;
use core::alloc::Layout;
use core::ptr::NonNull;

/// Where `block` starts if it slides back as far as `align` allows. That may be where it starts now.
#[inline(always)]
fn way_back(block: Used, align: usize) -> usize {
    if !block.previous_is_free() {
        return block.start();
    }
    // SAFETY: it is free.
    let before = unsafe { block.before() };
    before.start() + before.padding(align).min(before.size())
}

/// Where `block` starts when it has `size` bytes, unless it must leave its neighbourhood. It stays if it can.
#[inline(always)]
fn start_nearby(block: Used, size: usize, align: usize) -> Option<usize> {
    // SAFETY: it is free.
    let end = block.range().end + if block.next_is_free() { unsafe { block.after() }.size() } else { 0 };
    let fits_at = |start: usize| (size <= end - start).then_some(start);
    fits_at(block.start()).or_else(|| fits_at(way_back(block, align)))
}

impl Heap {
    /// Gives a block `new_size` bytes, in its neighbourhood or wherever `policy` says.
    ///
    /// # Safety
    /// As for [`try_free`](Self::try_free); `align` is a power of two.
    #[inline(always)]
    pub(crate) unsafe fn try_resize(
        &mut self,
        pointer: NonNull<u8>,
        claimed: Option<usize>,
        (new_size, align): (usize, usize),
        policy: impl Policy,
    ) -> Served {
        // SAFETY: the caller guarantees that `pointer` is a block of this heap, and that `claimed` is a layout's size.
        let (used, old_size) = unsafe { self.identify(pointer, claimed)? };
        // SAFETY: the caller guarantees that `align` is a power of two.
        unsafe { core::hint::assert_unchecked(align.is_power_of_two()) };
        let Ok(layout) = Layout::from_size_align(new_size, align) else { return Ok(None) };
        let size = block::size_for(new_size);
        let has_nothing_to_change = size == used.size() && !HAS_CANARIES;
        if has_nothing_to_change {
            return Ok(Some(used.payload()));
        }
        // SAFETY: the block is a used one of this heap. One that leaves its place grows, so its bytes fit the new one.
        unsafe {
            if let Some(start) = start_nearby(used, size, align) {
                return self.spread(used, start, (old_size, new_size)).map(Some);
            }
            let Some(new) = policy.allocate(self, layout)? else { return Ok(None) };
            used.copy_to(new.addr().get(), old_size);
            self.take_back(used)?;
            Ok(Some(new))
        }
    }

    /// Turns `used`, a block for `old_size` bytes, into one for `new_size` in its neighbourhood. O(log n), and the copy.
    ///
    /// ```text
    /// shrink:      [     block     ][ free ]  ->  [ block ][     free     ]
    /// grow:        [ block ][     free     ]  ->  [     block     ][ free ]
    /// slide back:  [ free ][ block ][ free ]  ->  [       block      ][ f ]
    /// ```
    ///
    /// # Safety
    /// `used` is a used block of this heap. `start` is its own, or a block's possible start in the free block before
    /// it, and then it does not shrink. The new size fits from there to the next used block.
    #[inline(always)]
    unsafe fn spread(
        &mut self,
        used: Used,
        start: usize,
        (old_size, new_size): (usize, usize),
    ) -> Result<NonNull<u8>, Misuse> {
        let size = block::size_for(new_size);
        let slides = start != used.start();
        self.guard_reshape([used.free_before().filter(|_| slides), used.free_after()], start..start + size)?;
        self.usage.subtract(used.capacity());
        let index = self.home.index_for(used.start());
        let mut previous_free = used.previous_is_free();
        // SAFETY: the neighbours are in this index, and the new block lies in their joined span. The bytes move after
        // the neighbours' links are read, and before any new header is written.
        unsafe {
            let mut span = index.open_up(used, used.next_is_free());
            if slides {
                let before = used.before();
                let padding = start - before.start();
                span = index.take(before).join(span);
                used.mark_free();
                used.copy_to(start + block::HEADER, old_size);
                (span, previous_free) = (index.skip(span, padding), padding != 0);
            }
            span.poison((start + size).max(used.start())..used.range().end);
            let resized = self.cut(span, size, previous_free);
            self.guard_handing_out(resized, new_size).map(|()| resized.payload())
        }
    }

    /// # Safety
    /// As for [`Heap::slide`].
    pub(crate) unsafe fn try_slide(
        &mut self,
        pointer: NonNull<u8>,
        layout: Layout,
    ) -> Result<NonNull<u8>, Misuse> {
        // SAFETY: the caller guarantees that `pointer` is a live block of this heap with this layout. The block keeps
        // its size, so it fits at an earlier start in the free block before it.
        unsafe {
            let (used, size) = self.identify(pointer, Some(layout.size()))?;
            match way_back(used, layout.align()) {
                start if start == used.start() => Ok(used.payload()),
                start => self.spread(used, start, (size, size)),
            }
        }
    }
}
