//! One arena: cutting blocks from its free ones, and merging them back.

use super::block::{Block, GRAIN, HEADER, Header, inner_pages, overlap, pages_around, span_for};
use super::hardened;
use super::index::Index;
use crate::hosted::chunks::chunk::{Chunk, LINE, MIN_PAGE, SLAB};
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::budget::{Budget, Ledger};
use crate::hosted::common::grant::{Grant, Order, Slot};
use crate::hosted::common::node_tree::NodeTree;
use crate::hosted::common::rounding::Census;
use crate::hosted::common::size_class::Label;
use crate::support::misuse::Misuse;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// The first part of the key of a chunk that may have dirty pages, or no block. That of any other is zero.
pub(crate) const TO_PURGE: usize = 1;

/// Blocks that callers or caches have, and the bytes that they hold.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Tally {
    pub(crate) blocks: usize,
    pub(crate) bytes: usize,
}

impl Tally {
    #[inline(always)]
    pub(crate) fn add(&mut self, blocks: usize, bytes: usize) {
        (self.blocks, self.bytes) = (self.blocks + blocks, self.bytes + bytes);
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, bytes: usize) {
        (self.blocks, self.bytes) = (self.blocks - 1, self.bytes - bytes);
    }
}

/// How a request may be served.
#[derive(Clone, Copy)]
pub(crate) struct Terms<'a> {
    pub(crate) budget: &'a Budget,
    /// The least alignment and the unit of length: a whole line where other threads cut blocks too.
    pub(crate) grain: usize,
    pub(crate) probes: usize,
    /// Whether the top has just moved for it.
    pub(crate) has_grown: bool,
}

/// Spans are kept away from the multiples of this.
const COLOURED: usize = 32 << 10;

/// The length and the alignment of a span.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) len: usize,
    pub(crate) align: usize,
}

impl Shape {
    pub(crate) const SLAB: Shape = Shape { len: SLAB, align: SLAB };

    #[inline(always)]
    pub(crate) fn of(order: Order, grain: usize) -> Shape {
        let len = order.size + HEADER;
        // Equal blocks that lie a multiple of a large power of two apart would fight over few sets of the processor's
        // cache and its TLB.
        let coloured = len / COLOURED * COLOURED + Self::most_colouring(len);
        let len = if len < COLOURED { len } else { len.max(coloured) };
        Shape { len: (len + grain - 1) & !(grain - 1), align: order.align.max(grain) }
    }

    /// The most that is added to a span of up to `len` bytes, beside its grain. It is an odd number of lines.
    #[inline(always)]
    pub(crate) fn most_colouring(len: usize) -> usize {
        (((len / 256).min(MIN_PAGE) / LINE) | 1) * LINE
    }
}

/// All zeros is an empty arena.
///
/// Invariants, whenever its lock is open:
/// - In each chunk, spans follow one another with no gap up to the top, which has the end mark.
/// - Two free blocks are never neighbours, and each header tells truly whether the block before it is free.
/// - The pages that are not taken are just the inner ones of the free blocks.
/// - So `clean <= index.bytes <= extent`.
#[repr(C)]
pub(crate) struct Arena {
    pub(crate) ledger: Ledger,
    /// All but the blocks of whole slabs.
    pub(crate) used: Tally,
    /// The bytes of the clean pages in free blocks.
    pub(crate) clean: usize,
    /// The bytes from the start of each chunk's room to its top.
    pub(crate) extent: usize,
    /// The start of the chunk whose top moves, or zero.
    pub(crate) growing: usize,
    /// How much further the top has lately moved for blocks that may leave pages untouched than for others.
    pub(super) sparse: usize,
    /// Whether slabs have been split for its sake since it last came to a place for a huge page.
    pub(super) is_relieved: bool,
    /// By [`TO_PURGE`], and then by address.
    pub(crate) chunks: NodeTree<ChunkState>,
    pub(crate) index: Index,
    /// The blocks of [`used`](Self::used), by their classes.
    pub(crate) census: Census,
}

impl Arena {
    /// # Safety
    /// `address` is in a chunk of this arena.
    #[inline(always)]
    pub(crate) unsafe fn state(&self, address: usize) -> &ChunkState {
        // SAFETY: the state is in the tree, which is borrowed.
        unsafe { &ChunkState::node(Chunk::around(address)).as_ref().value }
    }

    /// # Safety
    /// As for [`state`](Self::state).
    #[inline(always)]
    pub(crate) unsafe fn state_mut(&mut self, address: usize) -> &mut ChunkState {
        // SAFETY: the caller's promise.
        unsafe { self.books(address) }.0
    }

    /// # Safety
    /// As for [`state`](Self::state).
    #[inline(always)]
    pub(super) unsafe fn books(&mut self, address: usize) -> (&mut ChunkState, &mut Ledger) {
        // SAFETY: the state is in the tree, which is borrowed exclusively.
        (unsafe { &mut ChunkState::node(Chunk::around(address)).as_mut().value }, &mut self.ledger)
    }

    /// Gives the chunk of `address` the first part of its key.
    ///
    /// # Safety
    /// As for [`state`](Self::state).
    #[inline(always)]
    pub(super) unsafe fn list_chunk(&mut self, address: usize, listing: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            let node = ChunkState::node(Chunk::around(address));
            if node.as_ref().key().0 != listing {
                self.chunks.rekey(node, (listing, node.as_ref().key().1));
            }
        }
    }

    /// The free bytes that may be resident.
    #[inline]
    pub(crate) fn spare(&self) -> usize {
        self.index.bytes - self.clean
    }

    /// The bytes that may be resident.
    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.extent - self.clean
    }

    /// Whether the totals are in the order that the invariants give.
    pub(super) fn adds_up(&self) -> bool {
        self.clean <= self.index.bytes && self.index.bytes <= self.extent
    }

    /// Whether `span` lies among its chunk's blocks, and the headers at both of its ends are in pages that are taken.
    ///
    /// # Safety
    /// The span starts in a chunk of this arena.
    unsafe fn has_its_edges(&self, span: &Range<usize>) -> bool {
        // SAFETY: the caller guarantees that the chunk is this arena's.
        let state = unsafe { self.state(span.start) };
        let is_border =
            |address: usize| address.is_multiple_of(GRAIN) && state.is(address - HEADER, |word| word.taken);
        state.room.start < span.start && span.end <= state.top && is_border(span.start) && is_border(span.end)
    }

    /// Takes `span` out of the free block `hole`, if the limit and the system allow, and gives it `header`. Gives
    /// addresses that read as zero.
    ///
    /// ```text
    /// [ hole                 ]
    /// [ front | span | rest  ]
    /// ```
    ///
    /// # Safety
    /// `hole` is a free block of this arena, and `span` a span within it.
    #[inline(never)]
    unsafe fn cut(
        &mut self,
        hole: Block,
        span: Range<usize>,
        header: Header,
        budget: &Budget,
    ) -> Option<Range<usize>> {
        // SAFETY: the caller's promise. The pages of the new fields are taken before those are written.
        unsafe {
            hardened::expect_untouched(self.state(span.start), hole, &span);
            debug_assert!(hole.header().is_free() && Block::at(hole.span().end).header().is_after_free());
            debug_assert!(
                hole.address() <= span.start && span.start < span.end && span.end <= hole.span().end
            );
            let pages = overlap(inner_pages(hole.span()), pages_around(&span));
            let zero = if pages.is_empty() { 0..0 } else { self.occupy(pages, budget)? };
            let whole = self.index.unfile(hole);
            if span.end < whole.end {
                self.index.file(span.end..whole.end);
            } else {
                Block::at(whole.end).set_after_free(false);
            }
            if whole.start < span.start {
                self.index.file(whole.start..span.start);
            }
            Block::at(span.start).set_header(header.after_free(whole.start < span.start));
            debug_assert!(self.has_its_edges(&span) && self.adds_up());
            Some(zero)
        }
    }

    /// # Safety
    /// `pages` are inner pages of a free block of this arena.
    #[inline(always)]
    unsafe fn occupy(&mut self, pages: Range<usize>, budget: &Budget) -> Option<Range<usize>> {
        // SAFETY: the caller's promise.
        let (state, ledger) = unsafe { self.books(pages.start) };
        let edges = hardened::clean_edges(state, &pages);
        let (clean, zero) = state.occupy(pages, ledger, budget)?;
        self.clean -= clean;
        // SAFETY: the pages are ours now.
        Some(unsafe { hardened::poison_edges(edges, zero) })
    }

    /// # Safety
    /// `pages` are taken ones of this arena, and have become inner pages of a free block.
    #[inline(always)]
    pub(super) unsafe fn vacate(&mut self, pages: Range<usize>, budget: &Budget) {
        self.ledger.vacate(pages.end - pages.start, budget);
        // SAFETY: the caller's promise.
        unsafe {
            self.list_chunk(pages.start, TO_PURGE);
            self.state_mut(pages.start).make_dirty(pages);
        }
    }

    /// Frees `span`, and merges it with the free blocks beside it.
    ///
    /// ```text
    /// [ before | span | after ]
    /// [ one free block        ]
    /// ```
    ///
    /// # Safety
    /// `span` is a used one of this arena with a header at each end, and is nobody's. In a hardened build it is full
    /// of poison.
    #[inline(never)]
    unsafe fn release(&mut self, span: Range<usize>, budget: &Budget) {
        let mut merged = span.clone();
        // SAFETY: the caller's promise, and the flags tell which neighbours are free.
        unsafe {
            let (block, after) = (Block::at(span.start), Block::at(span.end));
            debug_assert!(
                self.has_its_edges(&span) && !block.header().is_free() && !after.header().is_after_free()
            );
            if after.header().is_free() {
                merged.end = self.index.unfile(after).end;
                hardened::poison_front(span.end..merged.end);
            } else {
                after.set_after_free(true);
            }
            if block.header().is_after_free() {
                merged.start = self.index.unfile(hardened::block_before(self.state(span.start), block)).start;
                // A second free is to find it so.
                block.set_header(Header::free(0));
                hardened::poison_joint(span.start);
            }
            self.index.file(merged.clone());
            debug_assert!(!Block::at(merged.end).header().is_free() && self.adds_up());
            let pages = overlap(inner_pages(merged.clone()), pages_around(&span));
            if !pages.is_empty() {
                self.vacate(pages, budget);
            } else if Block::at(merged.end).header() == Header::END.after_free(true) {
                // The chunk may be empty now.
                self.list_chunk(span.start, TO_PURGE);
            }
        }
    }

    /// Where the free memory at the top of `state` starts.
    #[inline(never)]
    pub(crate) fn tail(state: &ChunkState) -> usize {
        if state.top == state.room.start {
            return state.top + GRAIN;
        }
        // SAFETY: the end mark is there, and it tells whether a free block is before it.
        unsafe {
            let end = Block::at(state.top);
            if end.header().is_after_free() { hardened::block_before(state, end) } else { end }.address()
        }
    }

    pub(crate) fn growing(&self) -> Option<&ChunkState> {
        // SAFETY: it is a chunk of this arena.
        (self.growing != 0).then(|| unsafe { self.state(self.growing) })
    }

    /// A free block that holds `shape`, and where that would start in it.
    #[inline(never)]
    fn find(&self, shape: Shape, terms: Terms) -> Option<(Block, usize)> {
        self.index
            .find(shape.len, shape.align, terms.probes)
            .or_else(|| terms.has_grown.then(|| self.find_at_top(shape))?)
    }

    /// A search for an aligned span may pass over the block that was made for it.
    #[cold]
    fn find_at_top(&self, shape: Shape) -> Option<(Block, usize)> {
        let (tail, top) = self.growing().map(|state| (Self::tail(state), state.top))?;
        let start = tail.next_multiple_of(shape.align);
        // SAFETY: a tail that starts before the top is a free block.
        (start + shape.len <= top).then(|| (unsafe { Block::at(tail) }, start))
    }

    /// A block from the free ones.
    #[inline(always)]
    pub(crate) fn take(&mut self, order: Order, terms: Terms) -> Option<Grant> {
        let shape @ Shape { len, .. } = Shape::of(order, terms.grain);
        let (hole, start) = self.find(shape, terms)?;
        let header = Header::used(len, Label::of(order.class));
        // SAFETY: the hole is from the index, and holds the span.
        let zero = unsafe { self.cut(hole, start..start + len, header, terms.budget) }?;
        self.used.add(1, len - HEADER);
        self.census.count(header.label(), 1);
        Some(Grant { bytes: start..start + len - HEADER, zero })
    }

    /// Fills the end of `slots` with blocks, as many from each free block as it holds. Gives the slots left over.
    pub(crate) fn take_many(&mut self, order: Order, slots: &[Slot], terms: Terms) -> usize {
        let (stride, label) =
            ((span_for(order.size) + order.align - 1) & !(order.align - 1), Label::of(order.class));
        // One thread gets them all, so only the ends of a row need to be at a line.
        let row = |count: usize| (count * stride + terms.grain - 1) & !(terms.grain - 1);
        let mut left = slots.len();
        while left > 0
            && let Some((hole, start)) =
                self.find(Shape { len: row(1), align: order.align.max(terms.grain) }, terms)
        {
            let count = left.min(((hole.span().end - start) & !(terms.grain - 1)) / stride);
            let end = start + row(count);
            let header =
                |at: usize, is_last: bool| Header::used(if is_last { end - at } else { stride }, label);
            // SAFETY: the hole is from the index, and holds the row, which is then ours to divide.
            unsafe {
                if self.cut(hole, start..end, header(start, count == 1), terms.budget).is_none() {
                    break;
                }
                for number in 1..count {
                    let at = start + number * stride;
                    Block::at(at).set_header(header(at, number == count - 1));
                }
            }
            (0..count).for_each(|number| slots[left - 1 - number].store(start + number * stride, Relaxed));
            self.used.add(count, end - start - count * HEADER);
            self.census.count(label, count as i32);
            left -= count;
        }
        left
    }

    /// The start of a new slab's span.
    pub(crate) fn take_slab(&mut self, terms: Terms) -> Option<usize> {
        const { assert!(SLAB.is_multiple_of(LINE)) };
        let (hole, start) = self.find(Shape::SLAB, terms)?;
        // SAFETY: the hole is from the index, and holds the span.
        unsafe { self.cut(hole, start..start + SLAB, Header::SLAB, terms.budget) }.map(|_| start)
    }

    /// Frees a block. It ends the program if the header is not that of a used one.
    ///
    /// # Safety
    /// `address` is a block of this arena that is no slab's, and nobody uses it afterwards. In a hardened build it is
    /// full of poison.
    #[inline(always)]
    pub(crate) unsafe fn give(&mut self, address: usize, budget: &Budget) {
        // SAFETY: the caller's promise.
        unsafe {
            let header = Block::at(address).header();
            if !header.is_used() {
                misuse_at(address, header, None).abort();
            }
            self.used.remove(header.len() - HEADER);
            self.census.count(header.label(), -1);
            self.release(address..address + header.len(), budget);
        }
    }

    /// Frees `span`, which is part of a slab or of a piece of one. `stays` tells whether some of that is left before
    /// it, and whether after it.
    ///
    /// # Safety
    /// The slab is this arena's. Nobody uses the span, nor the four bytes before it.
    pub(crate) unsafe fn give_part_of_slab(&mut self, span: Range<usize>, stays: [bool; 2], budget: &Budget) {
        // SAFETY: the caller's promise. Where nothing stays, there is a header already.
        unsafe {
            for (border, _) in [span.start, span.end].into_iter().zip(stays).filter(|&(_, stays)| stays) {
                Block::at(border).set_header(Header::SLAB);
            }
            self.release(span, budget);
        }
    }

    /// Makes a block's span `len` bytes long where it lies, if the free block after it has the room, and gives it
    /// `label`.
    ///
    /// # Safety
    /// `block` is a used block of this arena that is no slab's. Nobody uses the bytes that it loses. `len` is a
    /// multiple of [`GRAIN`], and not zero.
    pub(crate) unsafe fn resize(
        &mut self,
        block: Block,
        len: usize,
        label: Label,
        budget: &Budget,
    ) -> Option<()> {
        let (old, end) = (block.span(), block.address() + len);
        // SAFETY: the caller's promise.
        unsafe {
            if end > old.end {
                let after = Some(Block::at(old.end))
                    .filter(|after| after.header().is_free() && end <= after.span().end)?;
                self.cut(after, old.end..end, Header::END, budget)?;
            } else if end < old.end {
                hardened::poison_whole(end..old.end);
                Block::at(end).set_header(Header::used(old.end - end, Label::NONE));
                self.release(end..old.end, budget);
            }
        }
        self.census.count(block.header().label(), -1);
        self.census.count(label, 1);
        block.set_header(Header::used(len, label).after_free(block.header().is_after_free()));
        self.used.bytes = self.used.bytes + len - old.len();
        Some(())
    }
}

/// What it means that a caller's block at `address` has a `header` which no used block has.
#[cold]
pub(crate) fn misuse_at(address: usize, header: Header, claimed: Option<usize>) -> Misuse {
    if header.was_freed() && address.is_multiple_of(GRAIN) {
        Misuse::double_free(address, claimed)
    } else {
        Misuse::foreign(address, claimed)
    }
}
