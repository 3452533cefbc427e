//! A list of free blocks for each size below the *bound*. Every operation is O(1).
//!
//! ```text
//! head -> block <-> block <-> block -> end
//! ```
//!
//! Lists are last in, first out. The first block's link back means nothing, so taking that block touches no other.
//! All lists lead to one *end*, which has the two links of a block and nothing else. They are the heads for the sizes 0
//! and 8, which need none.
//!
//! A sliver has no room for links. Where branches are costly, the end stands in for it and stays linked to itself,
//! because slivers are common and come at random. That list's bit means nothing.

use super::Index;
use super::link::Link;
use crate::heap::block::{Field, Free, GRANULE, HEADER, Links, MIN_INDEXED, NEXT, PREVIOUS, Span};
use crate::support::config::AVOIDS_BRANCHES;
use core::hint::select_unpredictable;

const _: () = assert!(PREVIOUS == HEADER && NEXT == PREVIOUS + HEADER);

impl Index {
    /// Sizes below this have a list. It is zero while there is no table.
    #[inline(always)]
    pub(crate) fn bound(&self) -> usize {
        self.bound as usize
    }

    #[inline(always)]
    pub(super) fn is_end(&self, link: Link) -> bool {
        self.base.target(link) == self.end
    }

    /// # Safety
    /// `size` is a block size below the bound.
    #[inline(always)]
    pub(super) unsafe fn head(&self, size: usize) -> Field {
        // SAFETY: the table has a field for every such size.
        unsafe { Field::at(self.end).add(size / GRANULE).add(PREVIOUS / HEADER) }
    }

    /// # Safety
    /// As for [`head`](Self::head).
    #[inline(always)]
    pub(super) unsafe fn first(&self, size: usize) -> Link {
        // SAFETY: the caller guarantees that `size` is a block size below the bound, and a list has no null link.
        unsafe { Link::new_unchecked(self.head(size).get()) }
    }

    /// `node`, unless it is the end, which has no seal.
    #[inline(always)]
    fn if_sealed(&self, node: Links) -> Option<Links> {
        Some(node).filter(|&node| node.start() != self.end)
    }

    /// A link of a block or the end; none if it is damaged.
    #[inline(always)]
    fn neighbour(&self, node: Links, side: usize) -> Option<Link> {
        let bits = self.damage.read(node.field(side), self.if_sealed(node))?;
        // SAFETY: a list has no null link.
        Some(unsafe { Link::new_unchecked(bits) })
    }

    #[inline(always)]
    fn set_neighbour(&self, node: Links, side: usize, link: Link) {
        self.damage.write(node.field(side), link.get(), self.if_sealed(node));
    }

    /// Where the links of `block` go, if anywhere.
    ///
    /// # Safety
    /// `block` is below the bound.
    #[inline(always)]
    unsafe fn links_of(&self, block: Free) -> Option<Links> {
        // SAFETY: the block's own handle is used only if it is indexed. There is a table, since there is a bound.
        let (own, stand_in) = unsafe { (Links::at(block.start()), Links::at(self.end)) };
        if AVOIDS_BRANCHES {
            Some(select_unpredictable(block.is_indexed(), own, stand_in))
        } else {
            block.is_indexed().then_some(own)
        }
    }

    /// What `link`, which is in the list for `size`, names, unless that is the end.
    #[inline(always)]
    fn listed(&self, link: Link, size: usize) -> Option<Free> {
        // SAFETY: all of a list but its end are free blocks of one size.
        (!self.is_end(link)).then(|| unsafe { Free::at(self.base.target(link), size) })
    }

    /// The block after the one with these `links`, which is in a list.
    #[inline(always)]
    pub(super) fn listed_after(&self, links: Links) -> Option<Link> {
        self.neighbour(links, NEXT).filter(|&next| !self.is_end(next))
    }

    /// The first block of exactly `size` bytes, a block size, if a list has one.
    #[inline(always)]
    pub(crate) fn listed_exactly(&self, size: usize) -> Option<Free> {
        // SAFETY: the size is below the bound.
        self.listed((size < self.bound()).then(|| unsafe { self.first(size) })?, size)
    }

    /// The first of the smallest blocks of at least `size` bytes, an indexed block's size, in the lists.
    #[inline(always)]
    pub(crate) fn listed_from(&self, size: usize) -> Option<Free> {
        debug_assert!(size >= MIN_INDEXED);
        // SAFETY: the list is one of the bins, and a list whose bit is set has a block.
        unsafe {
            let least = (size < self.bound()).then(|| self.bitmap.first_from(size))?;
            (least < self.bound()).then(|| Free::at(self.base.target(self.first(least)), least))
        }
    }

    /// Puts `block` first in its list.
    ///
    /// # Safety
    /// `block` was just made, is below the bound, and is in reach of the base.
    #[inline(always)]
    pub(crate) unsafe fn push(&mut self, block: Free) {
        // SAFETY: the size is below the bound.
        unsafe {
            let Some(links) = self.links_of(block) else { return };
            let (head, link, next) = (self.head(block.size()), self.link_to(links), self.first(block.size()));
            let behind = self.follow(next);
            // The block was just made, so its old links need no check.
            links.field(PREVIOUS).set(next.get());
            links.field(NEXT).set(next.get());
            links.reseal();
            self.set_neighbour(behind, PREVIOUS, link);
            head.set(link.get());
            self.bitmap.set(block.size());
        }
    }

    /// Must come before `block` leaves its list.
    #[inline(always)]
    fn keep_cursor_off(&mut self, block: Free) {
        if self.has_cursor_on(block) {
            core::hint::cold_path();
            self.move_cursor_off(block);
        }
    }

    /// Takes out a block that a search found.
    ///
    /// # Safety
    /// `block` is first in a list of this index.
    #[inline(always)]
    pub(crate) unsafe fn take_listed(&mut self, block: Free) -> Span {
        self.keep_cursor_off(block);
        if let Some(next) = self.neighbour(block.links(), NEXT) {
            // SAFETY: a listed block is below the bound.
            unsafe {
                let head = self.head(block.size());
                self.bitmap.clear_if(block.size(), self.is_end(next));
                head.set(next.get());
            }
        }
        block.dissolve()
    }

    /// # Safety
    /// `block` was pushed, and has not been taken since.
    #[inline(always)]
    pub(crate) unsafe fn unlink(&mut self, block: Free) {
        self.keep_cursor_off(block);
        // SAFETY: the caller guarantees that the block is in its list.
        unsafe { self.unlink_beside_cursor(block) }
    }

    /// # Safety
    /// As for [`unlink`](Self::unlink), and the cursor is not on `block`.
    #[inline(always)]
    pub(super) unsafe fn unlink_beside_cursor(&mut self, block: Free) {
        // SAFETY: a block that was pushed is below the bound. Its link back was true once, so it is in reach, and it is
        // used only if it is true now.
        unsafe {
            let Some(node) = self.links_of(block) else { return };
            let Some(next) = self.neighbour(node, NEXT) else { return };
            let previous = Link::new_unchecked(node.field(PREVIOUS).get());
            let (head, ahead, behind) = (self.head(block.size()), self.follow(previous), self.follow(next));
            let is_first = self.base.target(self.first(block.size())) == node.start();
            if AVOIDS_BRANCHES {
                let is_only = is_first & self.is_end(next);
                select_unpredictable(is_first, head, ahead.field(NEXT)).set(next.get());
                self.set_neighbour(behind, PREVIOUS, previous);
                self.bitmap.clear_if(block.size(), is_only);
            } else if is_first {
                head.set(next.get());
                self.bitmap.clear_if(block.size(), self.is_end(next));
            } else {
                self.set_neighbour(ahead, NEXT, next);
                self.set_neighbour(behind, PREVIOUS, previous);
            }
        }
    }
}
