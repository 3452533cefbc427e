//! The index of free blocks, and the choice among them. It reads and links free blocks, and never changes their sizes.
//! It touches `block`.
//!
//! A small block is in a list. A large one is in the tree, unless it is the spare: the large block last
//! made, kept aside so that a run of cuts or merges rebalances nothing. Searches order the spare as if
//! it were in the tree, so best fit is exact, and placement does not depend on which block is the spare.
//! Only a build that favours speed has one.

mod aligned;
pub(super) mod fit;
mod hardened;
pub(super) mod link;
pub(super) mod lists;
pub(super) mod zone;

use crate::heap::block::{Free, GRANULE, Links, MIN_INDEXED, Span};
use crate::support::config::FAVOURS_SPEED;
use crate::support::tree::{self, Side, Storage};
use link::{Base, Link};
use lists::{Lists, NEXT, PREVIOUS};

const PARENT: usize = 2;

/// Runs `search`. In a build for size it is a function of its own, whose result comes in two registers.
#[inline(always)]
fn out_of_line(search: impl FnOnce() -> Option<Free>) -> Option<Free> {
    #[inline(never)]
    fn apart(search: impl FnOnce() -> Option<Free>) -> Free {
        search().unwrap_or(Free::NONE)
    }
    if cfg!(favours_size) { apart(search).some() } else { search() }
}

/// The free blocks that one [`Base`] reaches.
pub(crate) struct Index {
    pub(crate) base: Base,
    pub(super) lists: Lists,
    pub(crate) spare: Free,
    root: Option<Link>,
    /// The least size in the tree; `u32::MAX` if the tree is empty. It is kept along with the spare.
    pub(super) tree_floor: u32,
}

impl Index {
    /// An empty index with no table yet. At address zero it is all zeros, so that a static heap lies in `.bss`.
    pub(crate) const fn at(base: usize) -> Self {
        Index { base: Base::new(base), lists: Lists::NONE, spare: Free::NONE, root: None, tree_floor: 0 }
    }

    /// # Safety
    /// As for [`Lists::new`].
    #[inline]
    pub(crate) unsafe fn new(base: usize, table: usize, count: usize) -> Self {
        Index {
            // SAFETY: the caller's promise.
            lists: unsafe { Lists::new(&Base::new(base), table, count) },
            tree_floor: if FAVOURS_SPEED { u32::MAX } else { 0 },
            ..Self::at(base)
        }
    }

    #[inline]
    fn key_of(&self, block: Free) -> u64 {
        self.key(self.base.link_to(block.links()))
    }

    /// The first large block at or after `key`.
    #[inline(always)]
    fn large_from(&self, key: u64) -> Option<Free> {
        let in_tree = self.lower_bound(key).map(|node| Free::with_links(self.node(node)));
        let has_spare = FAVOURS_SPEED && self.spare.size() != 0 && self.key_of(self.spare) >= key;
        if has_spare && in_tree.is_none_or(|block| self.key_of(self.spare) < self.key_of(block)) {
            Some(self.spare)
        } else {
            in_tree
        }
    }

    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
    fn lower_bound(&self, key: u64) -> Option<Link> {
        tree::lower_bound(self, key)
    }

    #[inline]
    fn node(&self, link: Link) -> Links {
        // SAFETY: links come only from this index's own heads, root and blocks, which name indexed
        // blocks; `check` admits a link before it comes here.
        unsafe { self.base.follow(link) }
    }

    /// A smallest block of at least `size` bytes, a multiple of the granule. O(log n).
    #[inline(always)]
    pub(crate) fn best(&self, size: usize) -> Option<Free> {
        out_of_line(
            #[inline(always)]
            move || match self.lists.least_from(size.max(MIN_INDEXED)) {
                // SAFETY: the size is from `least_from`.
                Some(listed) => Some(unsafe { self.lists.first(&self.base, listed) }),
                None => self.large_from(u64::from(u32::try_from(size).ok()?) << 32),
            },
        )
    }

    /// A largest block. O(log n).
    pub(crate) fn largest(&self) -> Option<Free> {
        let in_tree = tree::outermost(self, Side::Right).map(|node| Free::with_links(self.node(node)));
        let large = in_tree.into_iter().chain(self.spare.some());
        // SAFETY: the size is from `greatest`.
        let listed = || self.lists.greatest().map(|size| unsafe { self.lists.first(&self.base, size) });
        large.max_by_key(|&block| self.key_of(block)).or_else(listed)
    }

    /// The block that follows `block` in order of size, or the first of a `larger` size. O(log n).
    #[inline]
    pub(crate) fn after(&self, block: Free, larger: bool) -> Option<Free> {
        if !larger && block.size() >= self.lists.bound() {
            return self.large_from(self.key_of(block) + 1);
        }
        let same_size = if larger { None } else { self.lists.after(&self.base, block) };
        same_size.or_else(|| self.best(block.size() + GRANULE))
    }

    /// Every block of at least `size` bytes, by size.
    pub(super) fn all_from(&self, size: usize) -> impl Iterator<Item = Free> {
        core::iter::successors(self.best(size), |&block| self.after(block, false))
    }

    /// Takes `block` out, whether it is indexed or a sliver. O(log n).
    ///
    /// # Safety
    /// `block` was put into this index and has not been taken since.
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
    pub(crate) unsafe fn take(&mut self, block: Free) -> Span {
        if block.size() < self.lists.bound() {
            // SAFETY: a block below the lists' bound was pushed.
            unsafe { self.lists.unlink(&self.base, block) };
        } else if FAVOURS_SPEED && block.start() == self.spare.start() {
            self.spare = Free::NONE;
        } else {
            self.take_from_tree(block);
        }
        block.dissolve()
    }

    #[cfg_attr(not(favours_size), inline(never))]
    fn take_from_tree(&mut self, block: Free) {
        tree::remove(self, self.base.link_to(block.links()));
        if FAVOURS_SPEED && block.size() == self.tree_floor as usize {
            self.tree_floor = self.least_in_tree();
        }
    }

    pub(super) fn least_in_tree(&self) -> u32 {
        tree::outermost(self, Side::Left).map_or(u32::MAX, |node| self.node(node).header().size() as u32)
    }

    /// Makes `span` a free block. If it is large, it becomes the spare. O(log n).
    ///
    /// # Safety
    /// `span` is not empty, is in reach of the base, and has no free neighbour.
    #[inline(always)]
    pub(crate) unsafe fn put(&mut self, span: Span) {
        // SAFETY: the caller's promise.
        unsafe { self.put_as(span, false) }
    }

    /// As [`put`](Self::put). A block that was `passed` over goes behind the others of its size.
    ///
    /// # Safety
    /// As for `put`.
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
    pub(super) unsafe fn put_as(&mut self, span: Span, passed: bool) {
        // SAFETY: the span is not empty.
        let block = unsafe { span.into_free() };
        block.set_passed(passed);
        if block.size() < self.lists.bound() {
            // SAFETY: the block is new, in reach and below the lists' bound.
            return unsafe { self.lists.insert(&self.base, block, if passed { PREVIOUS } else { NEXT }) };
        }
        let old = if FAVOURS_SPEED { core::mem::replace(&mut self.spare, block) } else { block };
        if !FAVOURS_SPEED || old.size() != 0 {
            self.file_in_tree(old);
        }
    }

    #[cfg_attr(not(favours_size), inline(never))]
    fn file_in_tree(&mut self, block: Free) {
        tree::insert(self, self.base.link_to(block.links()));
        if FAVOURS_SPEED {
            self.tree_floor = self.tree_floor.min(block.size() as u32);
        }
    }
}

impl Storage for Index {
    type Node = Link;
    type Key = u64;

    #[inline]
    fn root(&self) -> Option<Link> {
        self.root
    }

    #[inline]
    fn set_root(&mut self, root: Option<Link>) {
        self.root = root;
    }

    /// By rank, then by address.
    #[inline]
    fn key(&self, node: Link) -> u64 {
        u64::from(self.node(node).header().rank()) << 32 | u64::from(node.get() ^ 1 << 31)
    }

    #[inline]
    fn child(&self, node: Link, side: Side) -> Option<Link> {
        self.base.get(self.node(node), side as usize)
    }

    #[inline]
    fn set_child(&mut self, node: Link, side: Side, child: Option<Link>) {
        self.base.set(self.node(node), side as usize, child);
    }

    #[inline]
    fn parent(&self, node: Link) -> Option<Link> {
        self.base.get(self.node(node), PARENT)
    }

    #[inline]
    fn set_parent(&mut self, node: Link, parent: Option<Link>) {
        self.base.set(self.node(node), PARENT, parent);
    }

    #[inline]
    fn is_red(&self, node: Link) -> bool {
        self.node(node).header().is_red()
    }

    #[inline]
    fn set_red(&mut self, node: Link, red: bool) {
        self.node(node).set_red(red);
    }
}
