//! The walk over one chunk's blocks. It follows nothing that it has not verified.

use crate::hosted::arena::block::{Block, GRAIN, HEADER, Header};
use crate::hosted::chunks::chunk::{SIDE_HEADER, SLAB, Tag};
use crate::hosted::chunks::state::ChunkState;
use crate::hosted::common::size_class::Class;
use crate::hosted::small::slab::{Cut, Slab};
use crate::hosted::small::split::pieces;
use crate::support::corruption::{Fault, Finding};
use core::iter;
use core::ops::Range;

/// What a span is.
#[derive(Clone)]
pub(super) enum Use {
    Free,
    /// A block with a header, which holds this many bytes.
    Fitted(usize),
    /// A whole slab or a piece of a split one, and the numbers of its blocks.
    Slab(Class, Slab, Range<usize>),
}

pub(super) fn ensure(holds: bool, fault: Fault, address: usize) -> Result<(), Finding> {
    if holds { Ok(()) } else { Err((fault, address)) }
}

/// The slab in whose place `address` lies, if there is one. Every lock is held, and `address` is in the chunk.
pub(super) fn slab_at(state: &ChunkState, address: usize) -> Result<Option<(Class, Slab)>, Finding> {
    let (tag, start) = (state.chunk.tag(address), address / SLAB * SLAB);
    if tag == Tag::NONE {
        return Ok(None);
    }
    let class = tag.label().class().or(tag.split_class()).filter(|class| class.is_small());
    let class = class.filter(|_| state.has_record_at(tag.record(state.chunk))).ok_or((Fault::Page, start))?;
    // SAFETY: the record lies among the chunk's, and every lock is held.
    let slab = unsafe { Slab::of(state.chunk, tag) };
    ensure(slab.is_sound(Cut::of(class), start), Fault::Page, start)?;
    Ok(Some((class, slab)))
}

fn slab_span(state: &ChunkState, address: usize) -> Result<(Range<usize>, Use), Finding> {
    let (class, slab) = slab_at(state, address)?.ok_or((Fault::Page, address))?;
    let cut = Cut::of(class);
    let found = match state.chunk.tag(address).split_class() {
        None => Some((slab.start()..slab.start() + SLAB, 0..cut.blocks())),
        Some(_) => pieces(slab, cut, (address % SLAB).div_ceil(cut.size())).next(),
    };
    let (span, blocks) = found.filter(|(span, _)| span.start == address).ok_or((Fault::Page, address))?;
    Ok((span, Use::Slab(class, slab, blocks)))
}

/// The span at `address`, where the one before it ends.
fn span_at(
    state: &ChunkState,
    address: usize,
    is_after_free: bool,
) -> Result<Option<(Range<usize>, Use)>, Finding> {
    let place = address - HEADER;
    ensure(state.is(place, |word| word.taken), Fault::Page, place)?;
    // SAFETY: the header lies in a page that is taken.
    let block = unsafe { Block::at(address) };
    let header = block.header();
    if address == state.top {
        return ensure(header == Header::END.after_free(is_after_free), Fault::Bounds, place).map(|()| None);
    }
    let has_its_end = header.capacity() < header.len() || block.span().end.is_multiple_of(SIDE_HEADER);
    let (span, used_for) = match header.after_free(false) {
        Header::SLAB => slab_span(state, address)?,
        _ if header.is_used() && has_its_end => (block.span(), Use::Fitted(header.capacity())),
        plain if plain == Header::free(header.len()) && header.len() > 0 => (block.span(), Use::Free),
        _ => return Err((Fault::Header, place)),
    };
    ensure(span.end <= state.top, Fault::Bounds, place)?;
    ensure(
        header.is_after_free() == is_after_free && !(is_after_free && header.is_free()),
        Fault::Neighbour,
        place,
    )?;
    Ok(Some((span, used_for)))
}

/// Each span of a chunk in address order, up to the first damage. Every lock is held.
pub(super) fn spans(state: &ChunkState) -> impl Iterator<Item = Result<(Range<usize>, Use), Finding>> {
    let mut next = Some((state.room.start + GRAIN, false)).filter(|_| state.top > state.room.start);
    iter::from_fn(move || {
        let (address, is_after_free) = next.take()?;
        let found = span_at(state, address, is_after_free).transpose()?;
        next = found.as_ref().ok().map(|(span, used_for)| (span.end, matches!(used_for, Use::Free)));
        Some(found)
    })
}
