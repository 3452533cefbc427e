//! Splitting a slab: the gaps between its live blocks, the *survivors*, go back to the arena and serve any size.
//!
//! ```text
//! whole:  [ # . . . . . # # . . . . . . . # . ]
//! split:  [ # |  free  | # # |    free    | # | free ...
//! ```
//!
//! Survivors with no room for a free block between them make a *piece*, which has one header. The bitmap still tells
//! where they are. A split slab gives out no more blocks, and ends with its last survivor.

use super::slab::{Cut, Slab};
use crate::hosted::arena::block::{GRAIN, HEADER};
use crate::hosted::arena::heap::Arena;
use crate::hosted::chunks::chunk::{Chunk, SLAB, Tag};
use crate::hosted::common::budget::Budget;
use crate::hosted::common::grant::Slot;
use crate::hosted::common::size_class::Class;
use core::iter;
use core::ops::Range;

/// The blocks on either side of one that can be in its piece: those of 8 bytes reach furthest.
const REACH: usize = 4;

/// The span of a piece that has the blocks with these numbers.
#[inline(never)]
fn span_of(slab: Slab, cut: Cut, blocks: Range<usize>) -> Range<usize> {
    let (start, end) = (slab.block(cut, blocks.start).start, slab.block(cut, blocks.end).start);
    start / GRAIN * GRAIN..(end + HEADER).next_multiple_of(GRAIN).min(slab.start() + SLAB)
}

/// The span of each piece of `slab` from block number `from` on, and the numbers of its first block and past its last.
pub(crate) fn pieces(
    slab: Slab,
    cut: Cut,
    mut from: usize,
) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
    let mut rows = iter::from_fn(move || {
        let first = slab.find_from(cut, from, false)?;
        from = slab.find_from(cut, first, true).unwrap_or(cut.blocks());
        Some(first..from)
    })
    .peekable();
    iter::from_fn(move || {
        let mut blocks = rows.next()?;
        while let Some(row) = rows
            .next_if(|row| span_of(slab, cut, row.clone()).start <= span_of(slab, cut, blocks.clone()).end)
        {
            blocks.end = row.end;
        }
        Some((span_of(slab, cut, blocks.clone()), blocks))
    })
}

/// The spans that a split would free.
pub(super) fn gaps(slab: Slab, cut: Cut) -> impl Iterator<Item = Range<usize>> {
    let (mut from, end) = (slab.start(), slab.start() + SLAB);
    let spans = pieces(slab, cut, 0).map(|(span, _)| span).chain(iter::once(end..end));
    spans.map(move |span| core::mem::replace(&mut from, span.end)..span.start).filter(|gap| !gap.is_empty())
}

/// # Safety
/// `slab` is a whole one of `class` in `arena`, has a live block, and has left its bin, whose lock is still held.
pub(super) unsafe fn split(slab: Slab, class: Class, arena: &mut Arena, budget: &Budget) {
    let (cut, start) = (Cut::of(class), slab.start());
    let survivors = cut.blocks() - slab.free_count();
    debug_assert!(slab.is_whole() && slab.is_sound(cut, start) && survivors > 0);
    arena.in_slabs -= cut.blocks() * cut.size();
    arena.used.add(survivors, survivors * cut.size());
    arena.census.count_survivors(class, survivors as i32);
    slab.chunk().set_tag(start, Tag::split(class, slab.address()));
    for gap in gaps(slab, cut) {
        // SAFETY: the caller guarantees that the slab is this arena's. No survivor has a byte in a gap, or in the
        // header before it.
        unsafe { arena.give_part_of_slab(gap.clone(), [gap.start > start, gap.end < start + SLAB], budget) };
    }
}

/// A live block of a split slab.
///
/// Invariants: a split slab is in no ring, and belongs to its arena's lock. No survivor has a byte in a free block or
/// in a header.
#[derive(Clone, Copy)]
pub(crate) struct Survivor {
    slab: Slab,
    pub(crate) class: Class,
    number: usize,
}

impl Survivor {
    /// The survivor at `address`, if that is one.
    ///
    /// With no lock, only `None` is reliable. The last survivor may be freed meanwhile and the record be used again,
    /// but not while the block asked about is a survivor.
    ///
    /// # Safety
    /// `address` is in `chunk`, and `tag` is or was its tag. The result is used only under the arena's lock, and only
    /// if that was held when the tag was read.
    #[inline]
    pub(crate) unsafe fn at(address: usize, chunk: Chunk, tag: Tag) -> Option<Survivor> {
        let class = tag.split_class()?;
        // SAFETY: the caller guarantees that `tag` is or was a slab's in `chunk`, and `is_free` needs no lock.
        let (slab, number) = (unsafe { Slab::of(chunk, tag) }, Cut::of(class).block_at(address)?);
        (!slab.is_free(Cut::of(class), number)).then_some(Survivor { slab, class, number })
    }

    /// The span of its piece.
    pub(crate) fn piece(self) -> Option<Range<usize>> {
        pieces(self.slab, Cut::of(self.class), 0)
            .find(|(_, blocks)| blocks.contains(&self.number))
            .map(|(span, _)| span)
    }

    /// Frees the block, and as much of its piece as no other survivor needs.
    ///
    /// # Safety
    /// It is in `arena`, and nobody uses it afterwards.
    pub(crate) unsafe fn give(self, arena: &mut Arena, budget: &Budget) {
        let (Survivor { slab, number, .. }, cut) = (self, Cut::of(self.class));
        let span = |number: usize| span_of(slab, cut, number..number + 1);
        let is_live = |&other: &usize| !slab.is_free(cut, other);
        let before = (number.saturating_sub(REACH)..number).rfind(is_live).map(|other| span(other).end);
        let after = (number + 1..cut.blocks()).take(REACH).find(is_live).map(|other| span(other).start);
        let own = span(number);
        let (before, after) =
            (before.filter(|&end| end >= own.start), after.filter(|&start| start <= own.end));
        let freed = before.unwrap_or(own.start)..after.unwrap_or(own.end);
        let address = slab.block(cut, number).start;
        debug_assert!(!slab.is_whole() && own.start <= freed.start && freed.end <= own.end);
        slab.give(cut, &[Slot::new(address)]);
        arena.used.remove(cut.size());
        arena.census.count_survivors(self.class, -1);
        // SAFETY: the caller gives up the block, which is in `arena`. The freed span has no byte of another survivor.
        unsafe {
            if slab.free_count() == cut.blocks() {
                slab.dissolve(arena, cut);
            }
            if !freed.is_empty() {
                arena.give_part_of_slab(freed, [before.is_some(), after.is_some()], budget);
            }
        }
    }
}
