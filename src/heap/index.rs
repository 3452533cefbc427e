//! The index of the free blocks that one [`Base`] reaches.
//!
//! An indexed block is in exactly one of three places: a list if it is small, the tree if it is not, or
//! the spare. The spare is the block last cut from or merged into, kept in no structure so that a run of
//! cuts or merges relinks nothing. Every search looks at all three, so best fit is exact.

use super::block::{Free, GRANULE, Links, Span};
use super::link::{Base, Link};
use super::lists::{Lists, NEXT};
use super::tree::{self, Side, Store};

const PARENT: usize = 2;

pub(super) struct Index {
    pub(super) base: Base,
    pub(super) lists: Lists,
    pub(super) spare: Free,
    root: Option<Link>,
    /// The least size in the tree; `u32::MAX` if the tree is empty.
    pub(super) tree_floor: u32,
}

impl Index {
    /// An index with no table. It is all zeros, so that a static heap lies in `.bss`.
    pub(super) const NONE: Index =
        Index { base: Base::new(0), lists: Lists::NONE, spare: Free::NONE, root: None, tree_floor: 0 };

    pub(super) fn new(base: usize, lists: Lists) -> Self {
        Index { base: Base::new(base), lists, tree_floor: u32::MAX, ..Self::NONE }
    }

    /// The tree's order: by size, then by address.
    #[inline]
    fn sort_key(size: usize, link: u32) -> u64 {
        (size as u64) << 32 | u64::from(link ^ 1 << 31)
    }

    /// The first block of the tree at or after `key`.
    #[inline]
    fn in_tree(&self, key: u64) -> Option<Free> {
        tree::lower_bound(self, key).map(|node| self.node(node).block())
    }

    #[inline]
    fn node(&self, link: Link) -> Links {
        // SAFETY: links come only from this index's own heads, root and blocks, which name indexed
        // blocks; `check` admits a link before it comes here.
        unsafe { self.base.follow(link) }
    }

    #[inline]
    fn in_list(&self, size: usize) -> Option<Free> {
        // SAFETY: the head of a list is a free block of the list's size.
        self.lists.head(size).map(|head| unsafe { Free::at(self.base.target(head), size) })
    }

    /// The first block of at least `size` bytes that is in a list or in the tree.
    #[inline]
    fn filed_from(&self, size: usize) -> Option<Free> {
        self.in_list(self.lists.least_from(size))
            .or_else(|| self.in_tree(u64::from(u32::try_from(size).ok()?) << 32))
    }

    /// A smallest block of at least `size` bytes, a multiple of the granule. O(log n).
    #[inline]
    pub(super) fn best(&self, size: usize) -> Option<Free> {
        match self.filed_from(size) {
            Some(filed) if self.spare.size() < size || filed.size() < self.spare.size() => Some(filed),
            _ => (self.spare.size() >= size).then_some(self.spare),
        }
    }

    /// Takes out what [`best`](Self::best) would give, if that needs no look at the tree. O(1).
    #[inline(always)]
    pub(super) fn take_best_quickly(&mut self, size: usize) -> Option<Span> {
        let listed = self.lists.least_from(size);
        if self.spare.size() >= size && self.spare.size() <= listed.min(self.tree_floor as usize) {
            Some(core::mem::replace(&mut self.spare, Free::NONE).dissolve())
        } else if listed != usize::MAX {
            // SAFETY: `least_from` names a list that is not empty.
            Some(unsafe { self.lists.pop(&self.base, listed) }.dissolve())
        } else {
            None
        }
    }

    /// A largest block. O(log n).
    pub(super) fn largest(&self) -> Option<Free> {
        let in_tree = tree::outermost(self, Side::Right).map(|node| self.node(node).block());
        match in_tree.or_else(|| self.in_list(self.lists.greatest()?)) {
            Some(filed) if filed.size() > self.spare.size() => Some(filed),
            _ => self.spare.is_indexed().then_some(self.spare),
        }
    }

    /// Every block of at least `size` bytes: the spare, then the others by size. O(log n) a step.
    pub(super) fn all_from(&self, size: usize) -> impl Iterator<Item = Free> {
        let filed = core::iter::successors(self.filed_from(size), |block| {
            if block.size() >= self.lists.limit() {
                return self
                    .in_tree(Self::sort_key(block.size(), self.base.link_to(block.links()).get()) + 1);
            }
            let next = self.base.get(block.links(), NEXT).map(|next| self.node(next).block());
            next.or_else(|| self.filed_from(block.size() + GRANULE))
        });
        (self.spare.size() >= size).then_some(self.spare).into_iter().chain(filed)
    }

    /// Takes `block` out, whether it is indexed or a sliver. O(log n).
    ///
    /// # Safety
    /// `block` was put into this index and has not been taken since.
    #[inline(always)]
    pub(super) unsafe fn take(&mut self, block: Free) -> Span {
        if block.start() == self.spare.start() {
            self.spare = Free::NONE;
        } else if block.size() >= self.lists.limit() {
            self.take_from_tree(block);
        } else if block.is_indexed() {
            // SAFETY: an indexed block below the limit that is not the spare is in its list.
            unsafe { self.lists.unlink(&self.base, block) };
        }
        block.dissolve()
    }

    #[inline(never)]
    fn take_from_tree(&mut self, block: Free) {
        tree::remove(self, self.base.link_to(block.links()));
        if block.size() == self.tree_floor as usize {
            self.tree_floor = self.least_in_tree();
        }
    }

    pub(super) fn least_in_tree(&self) -> u32 {
        tree::outermost(self, Side::Left).map_or(u32::MAX, |node| self.node(node).header().size() as u32)
    }

    /// Makes `span` a free block, and the spare if there is none. O(log n).
    ///
    /// # Safety
    /// `span` is not empty, is in reach of the base, and has no free neighbour.
    #[inline(always)]
    pub(super) unsafe fn put(&mut self, span: Span) {
        // SAFETY: the span is not empty.
        let block = unsafe { span.into_free() };
        if !block.is_indexed() {
        } else if self.spare.size() == 0 {
            self.spare = block;
        } else {
            // SAFETY: the block is new, indexable and in reach.
            unsafe { self.file(block) };
        }
    }

    /// Makes `span` a free block, and the spare in place of any other. O(log n).
    ///
    /// # Safety
    /// As for [`put`](Self::put).
    #[inline(always)]
    pub(super) unsafe fn put_spare(&mut self, span: Span) {
        // SAFETY: the span is not empty.
        let block = unsafe { span.into_free() };
        if block.is_indexed() {
            let old = core::mem::replace(&mut self.spare, block);
            if old.size() != 0 {
                // SAFETY: a spare is indexable, in reach and in neither list nor tree.
                unsafe { self.file(old) };
            }
        }
    }

    /// # Safety
    /// `block` is indexable, in reach of the base and in no index.
    #[inline(always)]
    unsafe fn file(&mut self, block: Free) {
        if block.size() < self.lists.limit() {
            // SAFETY: the caller's promise, and the size is below the limit.
            unsafe { self.lists.push(&self.base, block) };
        } else {
            self.file_in_tree(block);
        }
    }

    #[inline(never)]
    fn file_in_tree(&mut self, block: Free) {
        tree::insert(self, self.base.link_to(block.links()));
        self.tree_floor = self.tree_floor.min(block.size() as u32);
    }
}

impl Store for Index {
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

    #[inline]
    fn key(&self, node: Link) -> u64 {
        Self::sort_key(self.node(node).header().size(), node.get())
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
