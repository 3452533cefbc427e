//! Placing runs of pages by exact best fit, with the core.
//!
//! Each page has a *cell* in its chunk's metadata, and a block of the core's that covers some cells stands for
//! their pages. A block's header takes the last bytes of the cell before it, so a run's own cells are free to hold
//! a descriptor.

use crate::heap::{HEADER, Heap, OVERHEAD};
use crate::hosted::common::hardened::CELL;
use crate::support::corruption::Corruption;
use crate::support::misuse::or_abort;
use core::alloc::Layout;
use core::ops::Range;
use core::ptr::{self, NonNull};

/// The bytes at the front of a run that its owner may use.
pub(crate) const DESCRIPTOR: usize = CELL - OVERHEAD;
/// The most cells of one heap.
pub(super) const MAX_CELLS: usize = 2048;
/// The bytes before the first cell that the heap keeps for itself.
pub(super) const LEAD: usize = Heap::front_of_only_region(EXPECTED);
/// The heap size by which the index is chosen.
const EXPECTED: usize = 128 << 10;

/// Exact best fit over numbered cells.
pub(crate) struct Placer {
    heap: Heap,
    /// The address of cell 0.
    origin: usize,
}

impl Placer {
    /// # Safety
    /// The `cells`, and [`LEAD`] bytes before them, are exposed and ours for as long as the value lives.
    /// There are from 64 to [`MAX_CELLS`]. `origin` is aligned to `CELL` times any alignment asked for.
    pub(crate) unsafe fn new(origin: usize, cells: Range<usize>) -> Self {
        let mut heap = Heap::new();
        let start = ptr::with_exposed_provenance_mut(origin + cells.start * CELL - LEAD);
        // SAFETY: the caller's promise.
        unsafe { heap.add_only_region(start, LEAD + cells.len() * CELL, EXPECTED) };
        Placer { heap, origin }
    }

    fn pointer(&self, cell: usize) -> NonNull<u8> {
        NonNull::new(ptr::with_exposed_provenance_mut(self.origin + cell * CELL))
            .unwrap_or(NonNull::dangling())
    }

    /// The first of `count` cells, a multiple of `align`. Both are at least 1.
    pub(crate) fn take(&mut self, count: usize, align: usize) -> Option<usize> {
        // Every block starts on a cell, so a plain run needs no alignment, and takes the fast path.
        let align = if align > 1 { align * CELL } else { 1 };
        let run = self.heap.allocate(Layout::from_size_align(count * CELL - OVERHEAD, align).ok()?).ok()?;
        Some((run.addr().get() - self.origin) / CELL)
    }

    /// # Safety
    /// `run` was taken, and is not used afterwards.
    pub(crate) unsafe fn give(&mut self, run: Range<usize>) {
        // SAFETY: the caller's promise.
        or_abort(unsafe { self.heap.try_free(self.pointer(run.start), Some(run.len() * CELL - OVERHEAD)) });
    }

    /// Moves the end of `run` so that it has `count` cells, if there is room.
    ///
    /// # Safety
    /// `run` was taken, and `count` is from 1 to [`MAX_CELLS`].
    pub(crate) unsafe fn resize(&mut self, run: Range<usize>, count: usize) -> bool {
        // SAFETY: the caller's promise.
        or_abort(unsafe { self.heap.try_move_end(self.pointer(run.start), count * CELL - OVERHEAD) })
    }

    /// The length of the longest free run.
    pub(crate) fn longest(&self) -> usize {
        (self.heap.largest_free_block() + OVERHEAD) / CELL
    }

    /// Each run in order, and whether it is free.
    pub(crate) fn runs(&self) -> impl Iterator<Item = (Range<usize>, bool)> {
        self.heap.blocks().map(|block| {
            let first = (block.address - self.origin) / CELL;
            (first..first + (block.size + HEADER) / CELL, block.is_free)
        })
    }

    /// Whether the value still names the cells that it was made for, which start with number `first`.
    pub(crate) fn is_over(&self, origin: usize, first: usize) -> bool {
        self.origin == origin && self.heap.start() == Some(origin + first * CELL - LEAD)
    }

    pub(crate) fn check(&self) -> Result<(), Corruption> {
        self.heap.check()
    }
}
