//! Resizing a block where it lies.

use super::block::{Block, Header};
use super::hardened;
use super::heap::Arena;
use crate::hosted::common::budget::Budget;
use crate::hosted::common::grant::Order;
use crate::hosted::common::size_class::Label;

impl Arena {
    /// Makes a block's span `len` bytes long where it lies, for the `order`, if the free block after it has the room.
    ///
    /// # Safety
    /// `block` is a used block of this arena that is no slab's. Nobody uses the bytes that it loses. `len` is a
    /// multiple of the grain, and holds the order's size at that place.
    pub(crate) unsafe fn resize(
        &mut self,
        block: Block,
        len: usize,
        order: Order,
        budget: &Budget,
    ) -> Option<()> {
        let (old, end) = (block.span(), block.address() + len);
        // SAFETY: the caller guarantees that `block` is a used one of this arena, and gives up the bytes that it loses.
        unsafe {
            if end > old.end {
                self.cut_apart(self.free_after(block, end)?, old.end..end, Header::END, budget)
                    .then_some(())?;
            } else if end < old.end {
                hardened::poison_whole(end..old.end);
                Block::at(end).set_header(Header::used(old.end - end, Label::NONE));
                self.release(end..old.end, budget);
            }
        }
        self.relabel(block, len, order);
        Some(())
    }

    /// The same for a block that grows, with the cut inlined.
    ///
    /// # Safety
    /// As for [`resize`](Self::resize). `len` is more than the block's span has.
    #[inline(always)]
    pub(super) unsafe fn extend(
        &mut self,
        block: Block,
        len: usize,
        order: Order,
        budget: &Budget,
    ) -> Option<()> {
        let added = block.span().end..block.address() + len;
        // SAFETY: the caller guarantees that `block` is a used one of this arena, and the free block holds the span.
        unsafe { self.cut(self.free_after(block, added.end)?, added, Header::END, budget) }?;
        self.relabel(block, len, order);
        Some(())
    }

    /// The free block after `block`, if it can be cut up to `end`.
    ///
    /// # Safety
    /// `block` is a used one of this arena.
    #[inline(always)]
    unsafe fn free_after(&self, block: Block, end: usize) -> Option<Block> {
        // SAFETY: the caller guarantees that the block is a used one, so there is a header after it.
        let after = unsafe { Block::at(block.span().end) };
        (after.header().is_free() && end <= after.span().end && !self.withholds(&(after.address()..end)))
            .then_some(after)
    }

    /// Gives a used block, whose span now has `len` bytes, the header for `order`.
    #[inline(always)]
    fn relabel(&mut self, block: Block, len: usize, order: Order) {
        let (before, after) = (block.header(), Header::holding(order.size, len, Label::of(order.class)));
        self.census.count(before.label(), -1);
        self.census.count(after.label(), 1);
        block.set_header(after.after_free(before.is_after_free()));
        self.used.bytes = self.used.bytes + after.capacity() - before.capacity();
    }
}
