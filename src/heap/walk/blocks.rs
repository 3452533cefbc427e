//! A heap's blocks and regions in address order.

use crate::heap::Heap;
use crate::heap::block::{self, Field, Free, HEADER, Header};
use crate::heap::index::fit::{Choice, Fit};
use crate::heap::segment::{Headers, Segment};
use crate::support::block_info::{Block, Region};
use core::alloc::Layout;
use core::fmt;
use core::iter::FusedIterator;
use core::marker::PhantomData;

impl Block {
    /// The block of `size` bytes, header included, at `start`.
    pub(super) fn at(start: usize, offset: usize, size: usize, is_free: bool) -> Self {
        Block { offset, address: start + HEADER, size: size - HEADER, header_size: HEADER, is_free }
    }
}

/// The blocks of a [`Heap`] in address order, from [`Heap::blocks`].
///
/// ```
/// assert_eq!(snugalloc::Heap::new().blocks().count(), 0);
/// ```
#[derive(Clone)]
pub struct Blocks<'heap> {
    /// What is left of the segment being walked.
    headers: Option<Headers>,
    /// The size of the segments already walked.
    passed: usize,
    heap: PhantomData<&'heap Heap>,
}

/// The blocks of `segment`, unless its record is damaged.
fn enter(segment: Option<Segment>) -> Option<Headers> {
    segment.filter(|segment| segment.is_sealed()).map(Segment::walk)
}

impl Iterator for Blocks<'_> {
    type Item = Block;

    fn next(&mut self) -> Option<Block> {
        loop {
            let headers = self.headers.as_mut()?;
            let segment = headers.segment();
            if let Some((start, header)) = headers.next() {
                let offset = self.passed + (start - segment.bytes().start);
                return Some(Block::at(start, offset, header.size(), header.is_free()));
            }
            self.passed += segment.bytes().len();
            self.headers = enter(segment.next());
        }
    }
}

impl FusedIterator for Blocks<'_> {}

impl fmt::Debug for Blocks<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_list().entries(self.clone()).finish()
    }
}

impl Heap {
    /// Every block, used or free, in address order. On a damaged heap it skips what it cannot follow.
    #[must_use]
    pub fn blocks(&self) -> Blocks<'_> {
        Blocks { headers: enter(self.first), passed: 0, heap: PhantomData }
    }

    /// The blocks from the one at `ptr` on, or from the free one before it. Not public API: the program
    /// `snug` reads the effect of each call with it.
    ///
    /// # Safety
    /// `ptr` is the [`Block::address`] of a block of this heap, used or free.
    #[doc(hidden)]
    #[must_use]
    pub unsafe fn blocks_around(&self, ptr: usize) -> Blocks<'_> {
        let segment = self.segment_before(ptr);
        // SAFETY: the caller guarantees that `ptr` is a block's address, so a header lies just before it.
        let (header, field) = unsafe { (Header::read(ptr - HEADER), Field::at(ptr - HEADER)) };
        let before = if header.is_free() { None } else { Free::ending_at(field) };
        let passed = segment.map_or(0, |segment| self.offset_of(segment.bytes().start));
        let start = before.map_or(ptr - HEADER, Free::start);
        Blocks { headers: segment.map(|segment| segment.walk_from(start)), passed, heap: PhantomData }
    }

    /// The heap's regions in address order.
    pub fn regions(&self) -> impl Iterator<Item = Region> {
        Segment::sealed_chain(self.first).scan(0, |passed, segment| {
            let region =
                Region { offset: *passed, address: segment.bytes().start, size: segment.bytes().len() };
            *passed += region.size;
            Some(region)
        })
    }

    /// The offset of `address`, or of the end of the regions below it.
    pub(in crate::heap) fn offset_of(&self, address: usize) -> usize {
        self.regions().map(|region| address.saturating_sub(region.address).min(region.size)).sum()
    }

    /// The free block that [`allocate_with`](Self::allocate_with) would cut from. Nothing changes.
    #[must_use]
    pub fn find(&self, layout: Layout, fit: Fit) -> Option<Block> {
        let mut finder = Finder::new(layout, fit);
        while !finder.step(self) {}
        finder.found
    }
}

/// [`Heap::find`], in steps of O(log n). The heap must not change between two.
pub(crate) struct Finder {
    choice: Choice,
    pub(crate) found: Option<Block>,
}

impl Finder {
    pub(crate) fn new(layout: Layout, fit: Fit) -> Self {
        Finder { choice: Choice::new(block::size_for(layout.size()), layout.align(), fit), found: None }
    }

    /// Tells whether it was the last.
    pub(crate) fn step(&mut self, heap: &Heap) -> bool {
        let is_last = self.choice.step(&heap.home, heap.rover);
        let chosen = self.choice.chosen().filter(|_| is_last);
        self.found =
            chosen.map(|free| Block::at(free.start(), heap.offset_of(free.start()), free.size(), true));
        is_last
    }
}
