//! What is known of the block that a slot of the pool has, or had last, and the pages around it.

use super::stacks::Stack;
use crate::os::memory;
use core::ops::Range;
use core::ptr;

/// The bytes of a block's pages that are not its own hold this, so that a write which no guard page stops shows at the free.
const FILLING: u8 = 0xa5;

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub(super) enum State {
    #[expect(dead_code, reason = "the pool's zeroed memory has it")]
    Unused = 0,
    Live,
    Freed,
}

/// All zeros is that of a slot that has had no block.
#[derive(Clone)]
pub(super) struct Record {
    pub(super) state: State,
    /// Whether a fault has been reported for it. A handler of the program's may have the access tried again.
    pub(super) is_reported: bool,
    /// The id of the block's allocator.
    pub(super) owner: usize,
    pub(super) block: Range<usize>,
    pub(super) allocation: Stack,
    /// It means something only once the block is freed.
    pub(super) free: Stack,
}

impl Record {
    /// How far `address` is from the block's bytes.
    pub(super) fn distance_to(&self, address: usize) -> usize {
        self.block.start.saturating_sub(address).max((address + 1).saturating_sub(self.block.end))
    }
}

/// The pages that `block` has bytes in.
pub(super) fn pages_of(block: &Range<usize>) -> Range<usize> {
    block.start / memory::page_size() * memory::page_size()..block.end.next_multiple_of(memory::page_size())
}

fn margins(block: &Range<usize>) -> [Range<usize>; 2] {
    [block.end..pages_of(block).end, pages_of(block).start..block.start]
}

/// # Safety
/// The pages of `block` can be written, and nobody uses what lies around it there.
pub(super) unsafe fn fill_margins(block: &Range<usize>) {
    for margin in margins(block) {
        // SAFETY: the caller guarantees that the bytes can be written, and are unused.
        unsafe { ptr::with_exposed_provenance_mut::<u8>(margin.start).write_bytes(FILLING, margin.len()) };
    }
}

/// The address of a byte around `block` that has been changed, if there is one.
///
/// # Safety
/// The margins have been filled, and the pages can still be read.
pub(super) unsafe fn find_damage(block: &Range<usize>) -> Option<usize> {
    margins(block).into_iter().find_map(|margin| {
        // SAFETY: the caller guarantees that the bytes can be read, and have been written.
        let bytes = unsafe {
            core::slice::from_raw_parts(ptr::with_exposed_provenance::<u8>(margin.start), margin.len())
        };
        // The first test has no early exit, and so reads many bytes at a time.
        let is_damaged = bytes.iter().fold(0, |changes, byte| changes | (byte ^ FILLING)) != 0;
        is_damaged
            .then(|| bytes.iter().position(|&byte| byte != FILLING))?
            .map(|offset| margin.start + offset)
    })
}
