//! Verifying an index. Nothing is read through a link before its block is admitted.

use super::Index;
use super::bitmap::Bin;
use super::link::Link;
use super::table::Table;
use crate::heap::block::{Free, GRANULE, HEADER, Links, MIN_INDEXED, NEXT, PREVIOUS, RIGHT};
use crate::support::corruption::{Fault, Finding};
use crate::support::tree::Side::{Left, Right};
use crate::support::tree::{self, Storage};
use core::ops::Range;

/// The most links that a free block has.
pub(crate) const LINKS: usize = 3;

impl Index {
    fn table_start(&self) -> usize {
        self.end.wrapping_add(HEADER)
    }

    /// Whether `bits`, which may be damaged, are a link to the lists' end.
    fn names_end(&self, bits: u32) -> bool {
        Link::new(bits).is_some_and(|link| self.is_end(link))
    }

    /// The table's addresses, if the fields agree on them.
    pub(crate) fn table(&self) -> Option<Range<usize>> {
        let (start, table) = (self.table_start(), Table::with_lists(self.bound() / GRANULE)?);
        let agree = start.is_multiple_of(GRANULE)
            && self.bound().is_multiple_of(GRANULE)
            && self.bands as usize == table.bands()
            && self.base.holder_of(self.roots).wrapping_add(RIGHT)
                == start.wrapping_add(table.roots_offset())
            && self.bitmap.address() == start.wrapping_add(table.words_offset());
        agree.then(|| start..start.saturating_add(table.size()))
    }

    /// Whether the bitmap tells the truth of `bin`, which is at most the end.
    ///
    /// # Safety
    /// The bytes of the [table](Self::table) are the heap's.
    unsafe fn bit_agrees(&self, bin: Bin) -> bool {
        let end = self.bin_of_band(self.bands as usize);
        // SAFETY: the caller guarantees that the table is the heap's, and the bin after the last band is the end.
        unsafe {
            let is_filled = match self.band_in(bin) {
                _ if bin < MIN_INDEXED || bin == end => None,
                Some(band) => Some(self.get(self.roots.add(band)).is_some()),
                None => Some(!self.names_end(self.head(bin).get())),
            };
            self.bitmap.word_agrees(bin, end)
                && is_filled.is_none_or(|is_filled| is_filled == self.bitmap.has(bin))
        }
    }

    /// Checks that one of the [`LINKS`] of the indexed `block` is mutual. It needs no walk, so the heap may change before and
    /// after.
    ///
    /// # Safety
    /// The bytes of the table are the heap's. `find` gives only a real free block with room for links.
    pub(crate) unsafe fn verify_link(
        &self,
        (block, number): (Free, usize),
        find: impl Fn(usize) -> Option<Free>,
    ) -> Result<(), Finding> {
        let (links, own) = (block.links(), self.link_to(block.links()));
        let find = |bits: u32| find(self.base.decode(bits)).map(Free::links);
        let points_back = |from: usize, to: usize| {
            find(links.field(from).get()).is_some_and(|other| other.field(to).get() == own.get())
        };
        let holds = |side| {
            self.child(own, side).is_none_or(|child| {
                find(child.get()).is_some() && self.slot_of(child) == Self::below(own, side)
            })
        };
        let is_listed = block.size() < self.bound();
        let is_mutual = match (is_listed, number) {
            // SAFETY: the caller guarantees that the table is the heap's, and the size is below the bound.
            (true, 0) => unsafe { self.head(block.size()) }.get() == own.get() || points_back(PREVIOUS, NEXT),
            (true, 1) => self.names_end(links.field(NEXT).get()) || points_back(NEXT, PREVIOUS),
            (true, _) => true,
            (false, _) if block.start() == self.spare_start() => true,
            (false, 0) => {
                let slot = self.slot_of(own);
                self.owner(slot).is_none_or(|parent| find(parent.get()).is_some())
                    && self.get(slot) == Some(own)
            }
            (false, 1) => holds(Left),
            (false, _) => holds(Right),
        };
        is_mutual.then_some(()).ok_or((if is_listed { Fault::List } else { Fault::Tree }, block.start()))
    }
}

/// Where a verification of an index has come to: first the bitmap, then the spare, each list and each tree.
pub(crate) enum Verifier {
    Bit(Bin),
    Spare,
    /// The first block of this bin comes next.
    Begin(Bin),
    /// A list's size, and the block of it that was seen last.
    List(usize, Links),
    Tree(usize, tree::Verifier<Index>),
}

impl Verifier {
    pub(crate) const START: Self = Verifier::Bit(0);

    /// Leaves the list or the tree under way, because the heap has changed.
    pub(crate) fn let_go(&mut self, index: &Index) {
        match *self {
            Verifier::List(size, _) => *self = Verifier::Begin(size + GRANULE),
            Verifier::Tree(band, _) => *self = Verifier::Begin(index.bin_of_band(band + 1)),
            _ => {}
        }
    }

    /// Shows `admit` the start of at most one indexed block, and checks that the block is where it belongs. Tells whether the
    /// step was the last. O(1).
    ///
    /// # Safety
    /// The bytes of the [table](Index::table) are the heap's. `admit` gives only a real free block with room for links,
    /// and refuses sooner or later. If the heap has changed since the last step, this has [let go](Self::let_go).
    pub(crate) unsafe fn step(
        &mut self,
        index: &Index,
        admit: &mut impl FnMut(usize) -> Option<Free>,
    ) -> Result<bool, Finding> {
        let end = index.bin_of_band(index.bands as usize);
        *self = match *self {
            Verifier::Bit(bin) if bin > end => Verifier::Spare,
            // SAFETY: the caller guarantees that the table is the heap's.
            Verifier::Bit(bin) if unsafe { index.bit_agrees(bin) } => Verifier::Bit(bin + GRANULE),
            Verifier::Bit(_) => return Err((Fault::Index, index.table_start())),
            Verifier::Spare => {
                let is_real = |spare: Free| {
                    admit(spare.start())
                        .is_some_and(|free| free.size() == spare.size() && free.size() >= index.bound())
                };
                index
                    .spare()
                    .is_none_or(is_real)
                    .then_some(Verifier::Begin(GRANULE))
                    .ok_or((Fault::Index, 0))?
            }
            Verifier::Begin(bin) if bin >= end => return Ok(true),
            Verifier::Begin(bin) => match index.band_in(bin) {
                Some(band) => Verifier::Tree(band, tree::Verifier::new(index.roots.add(band))),
                // SAFETY: the caller guarantees that the table is the heap's, and the size is below the bound.
                None => Self::enter(index, bin, (unsafe { index.head(bin) }.get(), None), admit)?,
            },
            Verifier::List(size, last) => {
                Self::enter(index, size, (last.field(NEXT).get(), Some(last)), admit)?
            }
            Verifier::Tree(band, ref mut tree) => {
                let least = index.bound().max(index.floor as usize);
                // SAFETY: there is a table, and the size is not below the bound.
                let is_in_band =
                    |free: Free| free.size() >= least && unsafe { index.band_of(free.size()) } == band;
                let mut belongs = |node: Link| admit(index.base.target(node)).is_some_and(is_in_band);
                let place =
                    |node: Option<Link>| node.map_or(index.table_start(), |node| index.base.target(node));
                if !tree.step(index, &mut belongs).map_err(|node| (Fault::Tree, place(node)))? {
                    return Ok(false);
                }
                Verifier::Begin(index.bin_of_band(band + 1))
            }
        };
        Ok(false)
    }

    /// Follows a `link` of the list for `size`, from the block `ahead` or else from the head.
    fn enter(
        index: &Index,
        size: usize,
        (link, ahead): (u32, Option<Links>),
        admit: &mut impl FnMut(usize) -> Option<Free>,
    ) -> Result<Self, Finding> {
        if index.names_end(link) {
            return Ok(Verifier::Begin(size + GRANULE));
        }
        let free = Link::new(link)
            .and_then(|link| admit(index.base.target(link)))
            .filter(|free| free.size() == size);
        let node = free.ok_or((Fault::List, ahead.map_or(index.table_start(), Links::start)))?.links();
        let back = Link::new(node.field(PREVIOUS).get());
        if back.is_none() || ahead.is_some_and(|ahead| back != Some(index.link_to(ahead))) {
            return Err((Fault::List, node.start()));
        }
        Ok(Verifier::List(size, node))
    }
}
