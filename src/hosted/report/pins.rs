//! How much free memory a live block keeps from going back to the system. The shares of all live blocks add up to the
//! pinned part of resident memory.
//!
//! ```text
//! pages:    |           |           |           |
//! blocks:   [ live | free ...                | live ]
//!                   ^^^^             ^^^^^^^^
//!                   the first's      the second's
//! ```
//!
//! A free block with no page of its own is shared by its two neighbours. The blocks of a slab, or of a piece of one,
//! have equal shares of what that pins and of the gaps in it.

use crate::hosted::arena::block::{Block, inner_pages};
use crate::hosted::arena::homes::Home;
use crate::hosted::backend::router::BlockKind;
use crate::hosted::chunks::chunk::{Chunk, SLAB};
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::small::slab::{Cut, Slab};
use crate::hosted::small::split::pieces;
use core::ops::Range;

/// The pinned bytes at the front of a free block with this `span`, and those at its end.
fn pinned_ends(span: Range<usize>) -> [usize; 2] {
    let inner = inner_pages(span.clone());
    if inner.is_empty() { [span.len() / 2; 2] } else { [inner.start - span.start, span.end - inner.end] }
}

/// What a used `span` pins of the free blocks beside it.
///
/// # Safety
/// It has a header at each end, and its arena is locked.
unsafe fn pinned_beside(span: Range<usize>) -> usize {
    // SAFETY: the caller guarantees that the span has a header at each end, and that its arena is locked.
    let (own, next) = unsafe { (Block::at(span.start), Block::at(span.end)) };
    let before =
        own.header().is_after_free().then(|| span.start.saturating_sub(own.footer_before())..span.start);
    let after = next.header().is_free().then(|| next.span());
    before.map_or(0, |free| pinned_ends(free)[1]) + after.map_or(0, |free| pinned_ends(free)[0])
}

impl AllLocks {
    /// `address` may be anything. Only a live block pins memory.
    pub(in crate::hosted) fn pinned_by(&self, address: usize) -> usize {
        // SAFETY: every lock is held, and the block is live and of that kind.
        unsafe {
            match self.instance.backend.identify(Home(None), address, None) {
                Err(_) | Ok(BlockKind::Mapping(_)) => 0,
                Ok(BlockKind::Fitted(_)) => pinned_beside(Block::at(address).span()),
                Ok(BlockKind::Slab(class)) => {
                    let (chunk, cut) = (Chunk::around(address), Cut::of(class));
                    let (tag, slab) = (chunk.tag(address), Slab::of(chunk, chunk.tag(address)));
                    if tag.split_class().is_none() {
                        let beside = pinned_beside(slab.start()..slab.start() + SLAB);
                        return (slab.free_count() * cut.size() + beside)
                            / (cut.blocks() - slab.free_count()).max(1);
                    }
                    let piece = pieces(slab, cut, 0).find(|(span, _)| span.contains(&address));
                    piece.map_or(0, |(span, blocks)| pinned_beside(span) / blocks.len())
                }
            }
        }
    }
}
