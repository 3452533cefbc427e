//! What a hardened arena does beside the canaries: a seal on each free block's fields, and poison in all its other
//! bytes but those of clean pages. In an ordinary build the hooks do nothing.

use super::block::{Block, Field, GRAIN, HEADER, LINKS, TAIL, overlap, pages_around};
use crate::hosted::chunks::chunk::page;
use crate::hosted::chunks::pages::PageWord;
use crate::hosted::chunks::state::ChunkState;
use crate::support::checksum::digest;
use crate::support::config::HARDENED;
use crate::support::hardened::Room;
use crate::support::misuse::{Misuse, or_abort};
use core::ops::Range;

/// Where a free block's seal is, and what it should be.
fn seal_of(block: Block) -> (Field, usize) {
    let (address, len) = (block.address(), block.header().len());
    if len <= GRAIN {
        return (Field::Next, digest([address, len]) as usize);
    }
    (Field::Seal, digest([address, len, block.get(Field::Next), block.get(Field::Previous)]) as usize)
}

#[inline(always)]
pub(super) fn seal(block: Block) {
    if HARDENED {
        let (field, seal) = seal_of(block);
        block.set(field, seal);
    }
}

pub(crate) fn is_sealed(block: Block) -> bool {
    !HARDENED
        || Some(seal_of(block))
            .is_some_and(|(field, seal)| block.header().is_free() && block.get(field) == seal)
}

#[inline(always)]
pub(super) fn expect_sealed(block: Block) {
    if !is_sealed(block) {
        Misuse::damaged_link(block.address()).abort();
    }
}

/// The free block before `block`, in the chunk of `state`.
///
/// # Safety
/// The header of `block` says that there is one.
#[inline(always)]
pub(super) unsafe fn block_before(state: &ChunkState, block: Block) -> Block {
    let (len, address) = (block.footer_before(), block.address().wrapping_sub(block.footer_before()));
    // SAFETY: the caller guarantees that a free block ends here, so the footer leads to its start. A hardened build
    // first checks that a header can be read there.
    let before = || unsafe { Block::at(address) };
    if HARDENED && !(has_header_room(state, address) && before().header().len() == len && len > 0) {
        Misuse::damaged_link(block.address() - TAIL).abort();
    }
    before()
}

/// Whether `address`, which may be anything, could be that of a block, so that a header can be read there.
pub(crate) fn has_header_room(state: &ChunkState, address: usize) -> bool {
    address.is_multiple_of(GRAIN)
        && (state.room.start + GRAIN..state.top).contains(&address)
        && !state.is(address - HEADER, PageWord::clean)
}

/// # Safety
/// The bytes are unused and committed.
#[inline(always)]
pub(super) unsafe fn poison(bytes: Range<usize>) {
    if HARDENED {
        // SAFETY: the caller guarantees that the bytes are unused and committed.
        unsafe { Room::over(bytes) }.poison();
    }
}

/// Poisons the header and the links of a free block that has merged into the one before it.
///
/// # Safety
/// `span` was that block's.
#[inline(always)]
pub(super) unsafe fn poison_front(span: Range<usize>) {
    // SAFETY: the caller guarantees that `span` was a free block's, so its fields are unused and committed.
    unsafe { poison(span.start - HEADER..(span.start + LINKS).min(span.end - TAIL)) };
}

/// Poisons the footer and the header before `address`, where two free blocks have merged.
///
/// # Safety
/// Those bytes are committed, and lie inside a free block.
#[inline(always)]
pub(super) unsafe fn poison_joint(address: usize) {
    // SAFETY: the caller guarantees that the bytes are committed, and lie inside a free block.
    unsafe { poison(address - TAIL..address) };
}

/// Poisons the payload of a span that is about to be freed.
///
/// # Safety
/// The span is committed, and nobody uses it.
#[inline(always)]
pub(super) unsafe fn poison_whole(span: Range<usize>) {
    // SAFETY: the caller guarantees that the span is unused and committed.
    unsafe { poison(span.start..span.end - HEADER) };
}

/// The first and the last of `pages`, each if it is clean. Parts of them may stay free when the pages are taken.
#[inline(always)]
pub(super) fn clean_edges(state: &ChunkState, pages: &Range<usize>) -> [Option<usize>; 2] {
    [pages.start, pages.end - page()]
        .map(|start| (HARDENED && state.is(start, PageWord::clean)).then_some(start))
}

/// Poisons the [`clean_edges`], and gives what is then left of the pages that were `zero`.
///
/// # Safety
/// The pages have just been taken.
#[inline(always)]
pub(super) unsafe fn poison_edges(edges: [Option<usize>; 2], zero: Range<usize>) -> Range<usize> {
    // SAFETY: the caller guarantees that the pages have just been taken, so they are committed and still unused.
    edges.into_iter().flatten().for_each(|start| unsafe { poison(start..start + page()) });
    overlap(zero, edges[0].map_or(0, |start| start + page())..edges[1].unwrap_or(usize::MAX))
}

/// Checks that nobody wrote to those bytes of the free block `hole` that lie in `pages`.
///
/// # Safety
/// `hole` is a sealed free block in the chunk of `state`.
pub(crate) unsafe fn find_late_write(
    state: &ChunkState,
    hole: Block,
    pages: Range<usize>,
) -> Result<(), Misuse> {
    let bytes = overlap(hole.address() + LINKS..hole.span().end - TAIL, pages);
    let pages = (bytes.start / page() * page()..bytes.end)
        .step_by(page())
        .take_while(|_| HARDENED && !bytes.is_empty());
    pages.into_iter().try_for_each(|start| {
        // SAFETY: the bytes are free. A clean page is read only where it is always committed.
        unsafe {
            let room = Room::over(overlap(start..start + page(), bytes.clone()));
            match state.is(start, PageWord::clean) {
                false => room.expect_poison(),
                true if cfg!(unix) => room.expect(0),
                true => Ok(()),
            }
        }
    })
}

/// Ends the program if somebody wrote to the part of `hole` that `span` is about to take.
///
/// # Safety
/// `hole` is a free block in the chunk of `state`.
#[inline(always)]
pub(super) unsafe fn expect_untouched(state: &ChunkState, hole: Block, span: &Range<usize>) {
    if HARDENED {
        expect_sealed(hole);
        // SAFETY: the caller guarantees that `hole` is a free block of this chunk, and its seal has just been checked.
        or_abort(unsafe { find_late_write(state, hole, pages_around(span)) });
    }
}

/// Checks that a used block starts at `address`, which is in the chunk of `state`. An ordinary build checks nothing
/// here. A hardened one trusts an intact canary, and otherwise walks the chunk, which has no slabs.
pub(crate) fn expect_block(state: &ChunkState, address: usize, claimed: Option<usize>) -> Result<(), Misuse> {
    // SAFETY: each header that is read has room, and each canary lies before the top, in a page that is taken.
    unsafe {
        let is_armed = |block: Block| {
            block.header().is_used()
                && block.span().end <= state.top
                && state.is(block.span().end - TAIL, |word| word.taken)
                && Room::over(address..address + block.capacity()).armed_size(None).is_ok()
        };
        if !HARDENED || (has_header_room(state, address) && is_armed(Block::at(address))) {
            return Ok(());
        }
        let mut start = state.room.start + GRAIN;
        while start <= address && has_header_room(state, start) {
            let block = Block::at(start);
            match block.span().end {
                end if end == start || end > state.top => return Err(Misuse::damaged_link(start)),
                end if end <= address => start = end,
                _ if block.header().is_free() => return Err(Misuse::double_free(address, claimed)),
                _ if start == address => return Ok(()),
                _ => break,
            }
        }
    }
    Err(Misuse::foreign(address, claimed))
}
