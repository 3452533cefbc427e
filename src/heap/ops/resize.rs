//! Resizing: a block stays if it can, else slides back into free space, and only else moves.
//!
//! Nothing is copied here, because the heap's lock is held. A block that slides is given its new place, and its caller
//! copies the bytes and then gives up what is left of the old one.

use crate::heap::Heap;
use crate::heap::block::{self, Header, Used};
use crate::support::hardened::HAS_CANARIES;
use crate::support::misuse::Misuse;
use core::alloc::Layout;
use core::ptr::NonNull;

/// How far `block` can slide back at `align`.
#[inline(always)]
fn way_back(block: Used, align: usize) -> usize {
    block.free_before().map_or(0, |before| before.size().saturating_sub(before.padding(align)))
}

/// How far `block` slides back when it has `size` bytes, unless it must leave its neighbourhood. It stays if it can.
#[inline(always)]
fn distance_nearby(block: Used, size: usize, align: usize) -> Option<usize> {
    // SAFETY: it is free.
    let room = block.size() + if block.next_is_free() { unsafe { block.after() }.size() } else { 0 };
    if size <= room {
        Some(0)
    } else {
        Some(way_back(block, align)).filter(|distance| size <= room + distance)
    }
}

/// Where a block is to be, if in its neighbourhood, and how many of its bytes were the caller's.
type Resized = Result<(Option<NonNull<u8>>, usize), Misuse>;

impl Heap {
    /// Makes room for `layout` where the block is, or else as [`spread`](Self::spread) says. If there is no room nearby,
    /// nothing changes.
    ///
    /// # Safety
    /// As for [`try_free`](Self::try_free).
    #[inline(always)]
    pub(crate) unsafe fn try_resize(
        &mut self,
        pointer: NonNull<u8>,
        claimed: Option<usize>,
        layout: Layout,
    ) -> Resized {
        // SAFETY: the caller guarantees that `pointer` is a block of this heap, and that `claimed` is a layout's size.
        let (used, old_size) = unsafe { self.identify(pointer, claimed)? };
        let size = block::size_for(layout.size());
        let has_nothing_to_change = size == used.size() && !HAS_CANARIES;
        if has_nothing_to_change {
            return Ok((Some(used.payload()), old_size));
        }
        let Some(distance) = distance_nearby(used, size, layout.align()) else { return Ok((None, old_size)) };
        // SAFETY: the block is a used one of this heap, and the size fits at that distance. One that leaves its place grows.
        Ok((Some(unsafe { self.spread(used, distance, (old_size, layout.size())) }?), old_size))
    }

    /// Makes a block for `new_size` bytes that starts `distance` before `used`, which has `old_size`. O(log n).
    ///
    /// ```text
    /// shrink:       [     block     ][ free ]  ->  [ block ][     free     ]
    /// grow:         [ block ][     free     ]  ->  [     block     ][ free ]
    /// slide a bit:  [ free ][ block ][ free ]  ->  [       block      ][ f ]
    /// slide far:    [     free     ][ block ]  ->  [  new   ][ f  ][ block ]
    /// ```
    ///
    /// The old bytes stay where they are. A block that slides a bit keeps them all, so it is made for at least `old_size`
    /// and the distance. One that slides far is a second block, and leaves the rest of the hole to other callers.
    ///
    /// # Safety
    /// `used` is a used block of this heap. The distance is zero, or whole granules of the free block before it, and then it
    /// does not shrink. The new size fits from there to the next used block.
    #[inline(always)]
    unsafe fn spread(
        &mut self,
        used: Used,
        distance: usize,
        (old_size, mut new_size): (usize, usize),
    ) -> Result<NonNull<u8>, Misuse> {
        let (start, mut size) = (used.start() - distance, block::size_for(new_size));
        let (slides, is_far) = (distance != 0, distance >= size);
        if slides && !is_far {
            (new_size, size) = (new_size.max(old_size + distance), size.max(used.size() + distance));
        }
        let neighbours = [used.free_before().filter(|_| slides), used.free_after().filter(|_| !is_far)];
        self.guard_reshape(neighbours, start..start + size)?;
        // SAFETY: the caller guarantees that the new block fits, and its size is that for `new_size`.
        unsafe {
            if cfg!(favours_size) {
                self.reshape(used, distance, size);
            } else if slides || !self.home.is_alone() {
                self.reshape_anyhow(used, distance, size);
            } else {
                self.reshape_in_place(used, size);
            }
            let resized = Used::at(start, size);
            self.guard_handing_out(resized, new_size).map(|()| resized.payload())
        }
    }

    /// Makes the block of `size` bytes that [`spread`](Self::spread) wants. It writes no field where the old bytes are, unless
    /// the block shrinks.
    ///
    /// # Safety
    /// As for `spread`. A new block that slides and reaches the old one has all of it.
    #[inline(always)]
    unsafe fn reshape(&mut self, used: Used, distance: usize, size: usize) {
        let (start, slides) = (used.start() - distance, distance != 0);
        let header = Header::of_used(size, used.previous_is_free() && !slides);
        // SAFETY: the caller guarantees that a block that slides has a free one before it, and that the new one lies in the span.
        unsafe {
            let span = if distance >= size {
                self.home.index_for(start).take(used.before())
            } else {
                self.coalesce(used, slides)
            };
            span.poison((start + size).max(used.start())..used.range().end);
            self.cut_at(span, start, header);
        }
    }

    /// # Safety
    /// As for [`reshape`](Self::reshape).
    #[inline(never)]
    unsafe fn reshape_anyhow(&mut self, used: Used, distance: usize, size: usize) {
        // SAFETY: the caller guarantees what that needs.
        unsafe { self.reshape(used, distance, size) }
    }

    /// # Safety
    /// As for [`reshape`](Self::reshape), and the heap has one zone.
    #[inline(never)]
    unsafe fn reshape_in_place(&mut self, used: Used, size: usize) {
        // SAFETY: the caller guarantees what that needs, and that there is one zone. A block size is not zero.
        unsafe {
            core::hint::assert_unchecked(self.home.is_alone() && size != 0);
            self.reshape(used, 0, size);
        }
    }

    /// Makes room for the block as far back as it can slide, as [`spread`](Self::spread) says.
    ///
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
                0 => Ok(used.payload()),
                distance => self.spread(used, distance, (size, size)),
            }
        }
    }
}
