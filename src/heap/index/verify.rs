//! Verifying an index. Nothing is read through a link before its block is admitted.

use super::Index;
use super::link::Link;
use super::table::Table;
use crate::heap::block::{Free, GRANULE, HEADER, Links, MIN_INDEXED, NEXT, PREVIOUS, RIGHT};
use crate::support::corruption::{Fault, Finding};
use crate::support::tree::{self, Storage};
use core::ops::Range;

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
            && self.bound.is_multiple_of(GRANULE)
            && self.bands as usize == table.bands()
            && self.base.holder_of(self.roots).wrapping_add(RIGHT)
                == start.wrapping_add(table.roots_offset())
            && self.bitmap.address() == start.wrapping_add(table.words_offset());
        agree.then(|| start..start.saturating_add(table.size()))
    }

    /// Shows `admit` the start of each indexed block, and checks that the block is where it belongs.
    ///
    /// # Safety
    /// The bytes of the [table](Self::table) are the heap's. `admit` gives only a real free block with room for links,
    /// and refuses sooner or later.
    pub(crate) unsafe fn verify(&self, admit: &mut impl FnMut(usize) -> Option<Free>) -> Result<(), Finding> {
        let (table, bands) = (self.table_start(), self.bands as usize);
        let is_filled = |bin: usize| match self.band_in(bin) {
            Some(band) => Some(self.get(self.roots.add(band)).is_some()),
            None if bin < MIN_INDEXED => None,
            // SAFETY: the size is below the bound.
            None => Some(!self.names_end(unsafe { self.head(bin) }.get())),
        };
        // SAFETY: the caller guarantees that the table is the heap's, and the bin after the last band is the end.
        if !unsafe { self.bitmap.agrees(self.bin_of_band(bands), is_filled) } {
            return Err((Fault::Index, table));
        }
        if let Some(spare) = self.spare() {
            let free = admit(spare.start())
                .filter(|free| free.size() == spare.size() && free.size() >= self.bound());
            free.ok_or((Fault::Index, 0))?;
        }
        for size in (GRANULE..self.bound()).step_by(GRANULE) {
            // SAFETY: it is a block size below the bound.
            unsafe { self.verify_list(size, admit) }?;
        }
        (0..bands).try_for_each(|band| {
            let least = self.bound().max(self.floor as usize);
            // SAFETY: there is a table, and the size is not below the bound.
            let is_in_band =
                |free: Free| free.size() >= least && unsafe { self.band_of(free.size()) } == band;
            let mut belongs = |node: Link| admit(self.base.target(node)).is_some_and(is_in_band);
            tree::verify(self, self.roots.add(band), &mut belongs)
                .map_err(|node| (Fault::Tree, node.map_or(table, |node| self.base.target(node))))
        })
    }

    /// # Safety
    /// As for [`verify`](Self::verify); `size` is a block size below the bound.
    unsafe fn verify_list(
        &self,
        size: usize,
        admit: &mut impl FnMut(usize) -> Option<Free>,
    ) -> Result<(), Finding> {
        // SAFETY: the caller guarantees that the table is the heap's, and that `size` is a block size below the bound.
        let (mut link, mut ahead) = (unsafe { self.head(size) }.get(), None);
        while !self.names_end(link) {
            let free = Link::new(link)
                .and_then(|link| admit(self.base.target(link)))
                .filter(|free| free.size() == size);
            let node = free.ok_or((Fault::List, ahead.map_or(self.table_start(), Links::start)))?.links();
            let back = Link::new(node.field(PREVIOUS).get());
            if back.is_none() || ahead.is_some_and(|ahead| back != Some(self.link_to(ahead))) {
                return Err((Fault::List, node.start()));
            }
            (link, ahead) = (node.field(NEXT).get(), Some(node));
        }
        Ok(())
    }
}
