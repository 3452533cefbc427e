//! One large block's mapping: lengthening it, and unmapping its dirty end.
//!
//! If all large blocks began at a page's start, a program that walks several side by side would use one set of the
//! processor's cache, and few of its TLB. So most start after an offset, the *lead*: this is cache colouring.
//!
//! A free that has only an address assumes that a block which is not page-aligned lies in a chunk. So a mapping with a
//! lead is aligned as a chunk is, and the lead is never written: it reads as a tag and a header that name no class.

use super::huge_pages::Pages;
use crate::hosted::chunks::chunk::{CHUNK, LINE, MIN_PAGE, SIDE_HEADER};
use crate::hosted::common::node_tree::Key;
use crate::os::memory::{self, HUGE_PAGE};
use core::ops::Range;
use core::ptr;

/// The lead for the mapping with this `number`: that many pages plus that many cache lines, modulo 64. A 32-bit address
/// space has too few chunk-aligned addresses, and gets none.
pub(super) fn lead_for(number: usize, align: usize) -> usize {
    let lead = number % (MIN_PAGE / LINE) * (MIN_PAGE + LINE);
    if usize::BITS > 32 && align <= LINE && !lead.is_multiple_of(SIDE_HEADER) { lead } else { 0 }
}

/// Invariants: `start`, `len` and `used` are whole pages, and `used <= len`. A live block starts within what is used.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub(crate) start: usize,
    pub(crate) len: usize,
    /// The bytes up to the block's end, or zero for a freed mapping that is kept. The rest is dirty.
    pub(crate) used: usize,
    /// The bytes before the block.
    pub(super) lead: usize,
    /// Whether the system fills it with huge pages.
    pub(super) is_huge: bool,
    /// Whether it was unchanged at the last purge of stale memory.
    pub(super) is_stale: bool,
    /// Whether its dirty bytes are being unmapped while its shard's lock is open. No block may take them.
    pub(super) is_withheld: bool,
}

impl Extent {
    pub(crate) fn is_sound(self) -> bool {
        (self.start | self.len | self.used).is_multiple_of(memory::page_size())
            && self.start.checked_add(self.len).is_some()
            && (self.used.max(1)..).contains(&self.len)
            && (self.used == 0 || self.lead < self.used)
    }

    /// Its key in a tree: a kept mapping's length, or a live block's address.
    pub(crate) fn key(self) -> Key {
        if self.used == 0 { (self.len, self.start) } else { (self.block().start, 0) }
    }

    /// The lead that it keeps for a new block at `align`.
    pub(super) fn lead_at(self, align: usize) -> usize {
        if align <= LINE { self.lead } else { 0 }
    }

    pub(crate) fn dirty(self) -> usize {
        self.len - self.used
    }

    /// The bytes that a live block holds.
    pub(crate) fn capacity(self) -> usize {
        self.used.saturating_sub(self.lead)
    }

    pub(super) fn block(self) -> Range<usize> {
        self.start + self.lead..self.start + self.used
    }

    pub(crate) fn bytes(self) -> Range<usize> {
        self.start..self.start + self.len
    }

    /// Tells the system whether to fill it with huge pages from now on.
    pub(super) fn with_huge_pages(self, is_huge: bool) -> Extent {
        match (self.is_huge, is_huge) {
            (false, true) => memory::prefer_huge_pages(self.bytes()),
            (true, false) => memory::forbid_huge_pages(self.bytes()),
            _ => {}
        }
        Extent { is_huge, ..self }
    }

    /// The alignment that its mapping needs for a block at `align` that gets these `pages`.
    pub(super) fn align_for(self, align: usize, pages: Pages) -> usize {
        let own = if pages == Pages::Ordinary { 1 } else { HUGE_PAGE };
        align.max(if self.lead > 0 { CHUNK } else { own })
    }

    /// What it is with `used` bytes in use, its mapping lengthened if need be by these `pages`.
    ///
    /// # Safety
    /// Nobody else uses the mapping during the call.
    pub(super) unsafe fn lengthened(self, used: usize, align: usize, pages: Pages) -> Option<Extent> {
        let resized = |start: usize, len: usize, pages: Pages| {
            Extent { start, len, used, is_stale: false, ..self }.with_huge_pages(pages != Pages::Ordinary)
        };
        if used <= self.len {
            return Some(resized(self.start, self.len, Pages::Ordinary));
        }
        // SAFETY: the caller guarantees that the mapping may move. The block lies within it, before and after.
        unsafe {
            let (len, best_align) = (pages.len_for(used), self.align_for(align, pages));
            if let Some(start) = memory::lengthen(self.bytes(), len, best_align) {
                return Some(resized(start, len, pages));
            }
            // An aligned move needs address space for the old mapping and the new. Without that, the lead has to go.
            let start = (best_align > align).then(|| memory::lengthen(self.bytes(), used, align))??;
            let first = ptr::with_exposed_provenance_mut::<u8>(start);
            first.copy_from(first.add(self.lead), if self.lead > 0 { self.capacity() } else { 0 });
            Some(Extent { lead: 0, ..resized(start, used, Pages::Ordinary) })
        }
    }

    /// What is left of it after unmapping about `most` of its dirty bytes. If the system refuses, they stay dirty, and
    /// a later purge tries again.
    ///
    /// # Safety
    /// Nobody uses the dirty bytes.
    pub(super) unsafe fn shortened(self, most: usize) -> Option<Extent> {
        let len = (self.len.saturating_sub(most) / memory::page_size() * memory::page_size()).max(self.used);
        let tail = self.start + len..self.bytes().end;
        if tail.is_empty() {
            return Some(self);
        }
        if len > 0 {
            memory::split_huge_page(tail.start);
        }
        // SAFETY: the caller guarantees that nobody uses the tail.
        unsafe {
            if if len > 0 { memory::truncate(tail.clone()) } else { memory::unmap(tail.clone()) } {
                return (len > 0).then_some(Extent { len, ..self });
            }
            // At the limit on mappings the addresses must stay, but their memory need not. Only Unix keeps
            // discarded pages usable.
            if cfg!(unix) {
                memory::discard(tail);
            }
        }
        Some(self)
    }
}
