//! One arena: cutting blocks from its free ones, and merging them back.

use super::block::{Block, GRAIN, HEADER, Header, pages_at_stake};
use super::hardened;
use super::huge_pages::HugePages;
use super::index::Index;
use super::progress::Progress;
use super::shape::{STEP, Shape};
use crate::hosted::chunks::chunk::{Chunk, LINE, SLAB};
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::budget::{Budget, Listing};
use crate::hosted::common::grant::{Grant, Order, Slot};
use crate::hosted::common::ledger::Ledger;
use crate::hosted::common::node_tree::NodeTree;
use crate::hosted::common::rounding::Census;
use crate::hosted::common::size_class::Label;
use crate::os::Summary;
use crate::support::misuse::Misuse;
use crate::support::sync::{AtomicIsize, AtomicUsize};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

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
    /// The least alignment and the unit of length: a whole cache line where other threads cut blocks too.
    pub(crate) grain: usize,
    pub(crate) probes: usize,
    /// Whether the top has just moved for it.
    pub(crate) has_grown: bool,
}

/// All zeros is an empty arena.
///
/// Invariants, whenever its lock is not held:
/// - In each chunk, spans follow one another with no gap up to the top, which has the end mark.
/// - Two free blocks are never neighbours, and each header tells truly whether the block before it is free.
/// - The pages that are not taken are just the inner ones of the free blocks.
/// - So `clean <= index.bytes <= extent`.
#[repr(C)]
pub(crate) struct Arena {
    /// It is for the shard's large blocks too.
    pub(crate) ledger: Ledger,
    /// All but the blocks of whole slabs.
    pub(crate) used: Tally,
    /// The bytes of the blocks of whole slabs, free ones too.
    pub(crate) in_slabs: usize,
    /// The bytes of the clean pages in free blocks.
    pub(crate) clean: usize,
    /// The bytes from the start of each chunk's room to its top.
    pub(crate) extent: usize,
    /// The start of the chunk whose top moves, or zero.
    pub(crate) growing: usize,
    /// How many runs of its pages are withheld.
    pub(super) withheld: usize,
    pub(super) huge_pages: HugePages,
    /// By their [`Listing`]s, and then by address.
    pub(crate) chunks: NodeTree<ChunkState>,
    pub(crate) index: Index,
    /// The blocks of [`used`](Self::used), by their classes.
    pub(crate) census: Census,
    pub(crate) packing: Progress,
}

/// What metrics need to know of an arena. Relaxed: they publish nothing.
pub(crate) struct Gauges {
    given_out: AtomicUsize,
    pending: AtomicIsize,
}

impl Gauges {
    /// The bytes that callers, caches and bins have.
    pub(crate) fn given_out(&self) -> usize {
        self.given_out.load(Relaxed)
    }

    /// As [`Ledger::pending`].
    pub(crate) fn pending(&self) -> isize {
        self.pending.load(Relaxed)
    }
}

impl Summary<Arena> for Gauges {
    #[inline(always)]
    fn update(&self, arena: &Arena) {
        self.given_out.store(arena.used.bytes.wrapping_add(arena.in_slabs), Relaxed);
        self.pending.store(arena.ledger.pending(), Relaxed);
    }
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
        // SAFETY: the caller guarantees that `address` is in a chunk of this arena.
        unsafe { self.state_and_ledger(address) }.0
    }

    /// # Safety
    /// As for [`state`](Self::state).
    #[inline(always)]
    pub(super) unsafe fn state_and_ledger(&mut self, address: usize) -> (&mut ChunkState, &mut Ledger) {
        // SAFETY: the state is in the tree, which is borrowed exclusively.
        (unsafe { &mut ChunkState::node(Chunk::around(address)).as_mut().value }, &mut self.ledger)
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

    /// The spare bytes that are normal for an arena in use. Other shards' threads are served only while it has more.
    /// If they took its last holes, its own threads would borrow in turn, and all would keep taking each other's locks.
    #[inline]
    pub(crate) fn reserve(&self) -> usize {
        (self.held() / 16).max(2 * STEP)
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
    #[inline(always)]
    pub(super) unsafe fn cut(
        &mut self,
        hole: Block,
        span: Range<usize>,
        header: Header,
        budget: &Budget,
    ) -> Option<Range<usize>> {
        // SAFETY: the caller guarantees that `span` lies within the free block `hole` of this arena. The pages of the
        // new fields are taken before those are written.
        unsafe {
            debug_assert!(!self.withholds(&span));
            hardened::expect_untouched(self.state(span.start), hole, &span);
            debug_assert!(hole.header().is_free() && Block::at(hole.span().end).header().is_after_free());
            debug_assert!(
                hole.address() <= span.start && span.start < span.end && span.end <= hole.span().end
            );
            let pages = pages_at_stake(&hole.span(), &span);
            let zero = if pages.is_empty() { 0..0 } else { self.occupy(pages, budget)? };
            let whole = self.index.remove(hole);
            if span.end < whole.end {
                self.index.insert(span.end..whole.end);
            } else {
                Block::at(whole.end).set_after_free(false);
            }
            if whole.start < span.start {
                self.index.insert(whole.start..span.start);
            }
            Block::at(span.start).set_header(header.after_free(whole.start < span.start));
            debug_assert!(self.has_its_edges(&span) && self.adds_up());
            Some(zero)
        }
    }

    /// As [`cut`](Self::cut), out of line.
    ///
    /// # Safety
    /// The same.
    #[inline(never)]
    pub(super) unsafe fn cut_apart(
        &mut self,
        hole: Block,
        span: Range<usize>,
        header: Header,
        budget: &Budget,
    ) -> bool {
        // SAFETY: the caller guarantees that `span` lies within the free block `hole` of this arena.
        unsafe { self.cut(hole, span, header, budget) }.is_some()
    }

    /// # Safety
    /// `pages` are inner pages of a free block of this arena.
    #[inline(always)]
    unsafe fn occupy(&mut self, pages: Range<usize>, budget: &Budget) -> Option<Range<usize>> {
        // SAFETY: the caller guarantees that the pages are in a chunk of this arena.
        let (state, ledger) = unsafe { self.state_and_ledger(pages.start) };
        let edges = hardened::clean_edges(state, &pages);
        let (clean, zero) = state.occupy(pages, ledger, budget)?;
        self.clean -= clean;
        // SAFETY: the pages have just been taken.
        Some(unsafe { hardened::poison_edges(edges, zero) })
    }

    /// # Safety
    /// `pages` are taken ones of this arena, and have become inner pages of a free block.
    #[inline(always)]
    pub(super) unsafe fn vacate(&mut self, pages: Range<usize>, budget: &Budget) {
        self.ledger.vacate(pages.end - pages.start, budget);
        // SAFETY: the caller guarantees that the pages are in a chunk of this arena.
        unsafe {
            let address = pages.start;
            let is_plain = self.listing(address) == Listing::Plain;
            if self.state_mut(address).make_dirty(pages, is_plain) {
                self.list_chunk(address, Listing::Long, budget);
            }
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
    pub(super) unsafe fn release(&mut self, span: Range<usize>, budget: &Budget) {
        let mut merged = span.clone();
        // SAFETY: the caller guarantees that the span is unused and has a header at each end. Their flags tell which
        // neighbours are free.
        unsafe {
            let (block, after) = (Block::at(span.start), Block::at(span.end));
            debug_assert!(
                self.has_its_edges(&span) && !block.header().is_free() && !after.header().is_after_free()
            );
            if after.header().is_free() {
                merged.end = self.index.remove(after).end;
                hardened::poison_front(span.end..merged.end);
            } else {
                after.set_after_free(true);
            }
            if block.header().is_after_free() {
                merged.start = self.index.remove(hardened::block_before(self.state(span.start), block)).start;
                // This lets a double free be detected.
                block.set_header(Header::free(0));
                hardened::poison_joint(span.start);
            }
            self.index.insert(merged.clone());
            debug_assert!(!Block::at(merged.end).header().is_free() && self.adds_up());
            let pages = pages_at_stake(&merged, &span);
            if !pages.is_empty() {
                self.vacate(pages, budget);
            }
            let state = self.state(span.start);
            if merged == (state.room.start + GRAIN..state.top) {
                self.list_chunk(span.start, Listing::Empty, budget);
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

    /// A block from the free ones.
    #[inline(always)]
    pub(crate) fn take(&mut self, order: Order, terms: Terms) -> Option<Grant> {
        let shape @ Shape { len, .. } = Shape::of(order, terms.grain);
        // Room to grow is not worth a larger arena once this one has many holes.
        let tight =
            || (order.room > 0 && self.spare() > self.reserve()).then(|| self.search(shape, terms))?;
        let roomy = if order.room > 0 { shape.with_room(order.room) } else { shape };
        let (hole, start) = self.find(roomy, terms).or_else(tight)?;
        // SAFETY: the hole is from the index, and holds the span.
        unsafe { self.take_at(hole, start..start + len, order, terms.budget) }
    }

    /// Makes `span` a block for the `order`.
    ///
    /// # Safety
    /// As for [`cut`](Self::cut). The span holds the order.
    #[inline(always)]
    pub(super) unsafe fn take_at(
        &mut self,
        hole: Block,
        span: Range<usize>,
        order: Order,
        budget: &Budget,
    ) -> Option<Grant> {
        let (start, header) =
            (span.start, Header::holding(order.size, span.end - span.start, Label::of(order.class)));
        // SAFETY: the caller guarantees that `span` lies within the free block `hole` of this arena.
        let zero = unsafe { self.cut(hole, span, header, budget) }?;
        self.used.add(1, header.capacity());
        self.census.count(header.label(), 1);
        Some(Grant { bytes: start..start + header.capacity(), zero })
    }

    /// As [`take`](Self::take), out of line.
    #[inline(never)]
    pub(crate) fn take_apart(&mut self, order: Order, terms: Terms) -> Option<Grant> {
        self.take(order, terms)
    }

    /// Fills the end of `slots` with blocks, as many from each free block as it holds. Gives the slots left over.
    pub(crate) fn take_many(&mut self, order: Order, slots: &[Slot], terms: Terms) -> usize {
        let (Shape { len, align }, label) = (Shape::of(order, GRAIN), Label::of(order.class));
        let stride = (len + align - 1) & !(align - 1);
        // One thread gets them all, so only the ends of a row of blocks need to be aligned to a cache line.
        let row = |count: usize| (count * stride + terms.grain - 1) & !(terms.grain - 1);
        let mut left = slots.len();
        while left > 0
            && let Some((hole, start)) =
                self.search(Shape { len: row(1), align: align.max(terms.grain) }, terms)
        {
            let count = left.min(((hole.span().end - start) & !(terms.grain - 1)) / stride);
            let count = if self.withholds(&(start..start + row(count))) { 1 } else { count };
            let end = start + row(count);
            let header = |at: usize, is_last: bool| {
                Header::holding(order.size, if is_last { end - at } else { stride }, label)
            };
            // SAFETY: the hole is from the index, and holds the row, which is then ours to divide.
            unsafe {
                if !self.cut_apart(hole, start..end, header(start, count == 1), terms.budget) {
                    break;
                }
                for number in 1..count {
                    let at = start + number * stride;
                    Block::at(at).set_header(header(at, number == count - 1));
                }
            }
            (0..count).for_each(|number| slots[left - 1 - number].store(start + number * stride, Relaxed));
            self.used.add(count, end - start - count * (stride - header(start, false).capacity()));
            self.census.count(label, count as i32);
            left -= count;
        }
        left
    }

    /// The start of a new slab's span.
    pub(crate) fn take_slab(&mut self, terms: Terms) -> Option<usize> {
        const { assert!(SLAB.is_multiple_of(LINE)) };
        let (hole, start) = self.search(Shape::SLAB, terms)?;
        // SAFETY: the hole is from the index, and holds the span.
        unsafe { self.cut_apart(hole, start..start + SLAB, Header::SLAB, terms.budget) }.then_some(start)
    }

    /// Frees a block. It ends the program if the header is not that of a used one.
    ///
    /// # Safety
    /// `address` is a block of this arena that is no slab's, and nobody uses it afterwards. In a hardened build it is
    /// full of poison.
    #[inline(always)]
    pub(crate) unsafe fn give(&mut self, address: usize, budget: &Budget) {
        // SAFETY: the caller gives up a block of this arena that is in no slab, so it has a header at each end.
        unsafe {
            let header = Block::at(address).header();
            if !header.is_used() {
                misuse_at(address, header, None).abort();
            }
            self.used.remove(header.capacity());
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
        // SAFETY: the caller gives up the span and the four bytes before it. Where nothing stays, a header exists.
        unsafe {
            for (border, _) in [span.start, span.end].into_iter().zip(stays).filter(|&(_, stays)| stays) {
                Block::at(border).set_header(Header::SLAB);
            }
            self.release(span, budget);
        }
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
