//! Blocks of over 4 MiB (1 MiB with 32 bits), each a mapping of its own, and a few freed mappings kept for reuse. It
//! owns those mappings, and touches `common`, the core and `os`. Of `arena` and `chunks` it knows only shards and
//! sizes.
//!
//! The tree's nodes lie elsewhere, so a block is never touched on the allocator's account.

pub(super) mod extent;
mod huge_pages;

use crate::heap::Heap;
use crate::hosted::arena::shards::{Home, SHARDS};
use crate::hosted::chunks::chunk::LINE;
use crate::hosted::common::budget::{Budget, Listing, Purge};
use crate::hosted::common::effort::Effort;
use crate::hosted::common::grant::Grant;
use crate::hosted::common::hardened::KEEPS_DIRTY_MAPPINGS;
use crate::hosted::common::node_tree::{Key, Node, NodeTree};
use crate::os::memory;
use core::alloc::Layout;
use core::ops::Range;
use core::ptr::{self, NonNull};
use extent::{Extent, lead_for};
use huge_pages::{HugePages, Pages};

type ExtentNode = NonNull<Node<Extent>>;

/// Invariants: each mapping has one node, which is in `live` if any of it is used and else in `kept`. The three counts
/// are sums over those trees.
pub(super) struct LargeBlocks {
    /// By their blocks' addresses.
    pub(super) live: NodeTree<Extent>,
    /// By length.
    pub(super) kept: NodeTree<Extent>,
    pub(super) live_count: usize,
    pub(super) kept_bytes: usize,
    /// The bytes of live mappings that are dirty.
    pub(super) slack: usize,
    pub(super) nodes: Heap,
    /// The newest of the mappings that `nodes` lie in. Each starts with the one before it, or an empty range.
    newest_nodes: Range<usize>,
    /// The blocks freed last, to tell a double free from a foreign pointer.
    freed: [usize; 32],
    /// The number of mappings made while another block was live. It chooses the next one's cache colouring.
    coloured: usize,
    huge_pages: [HugePages; SHARDS],
}

fn listing(extent: Extent) -> Listing {
    if extent.dirty() > 0 { Listing::Long } else { Listing::Plain }
}

/// What is kept of a mapping whose block has been freed or has shrunk.
///
/// # Safety
/// Nobody uses its dirty bytes.
unsafe fn kept_of(extent: Extent) -> Option<Extent> {
    // SAFETY: the caller guarantees that the dirty bytes may go.
    if KEEPS_DIRTY_MAPPINGS { Some(extent) } else { unsafe { extent.shortened(usize::MAX) } }
}

impl LargeBlocks {
    pub(crate) const fn new() -> Self {
        let (live, kept) = (NodeTree::EMPTY, NodeTree::EMPTY);
        LargeBlocks {
            live,
            kept,
            live_count: 0,
            kept_bytes: 0,
            slack: 0,
            nodes: Heap::new(),
            newest_nodes: 0..0,
            freed: [0; 32],
            coloured: 0,
            huge_pages: [HugePages::NEW; SHARDS],
        }
    }

    fn new_node(&mut self) -> Option<ExtentNode> {
        let layout = Layout::new::<Node<Extent>>();
        let node = self.nodes.allocate(layout).ok().or_else(|| {
            let more = memory::map_metadata(self.nodes.used_bytes().clamp(4096, 1 << 20))?;
            let front = ptr::with_exposed_provenance_mut::<Range<usize>>(more.start);
            // SAFETY: the mapping is new, and stays for as long as the nodes are used.
            unsafe {
                front.write(core::mem::replace(&mut self.newest_nodes, more.clone()));
                self.nodes.add_region(front.add(1).cast(), more.len() - size_of::<Range<usize>>()).ok()?;
            }
            self.nodes.allocate(layout).ok()
        });
        node.map(NonNull::cast)
    }

    /// Inserts `node` with `extent` in the tree that it belongs in, or frees the node if there is no extent.
    ///
    /// # Safety
    /// `node` is from `new_node` and in no tree. The extent is a whole mapping that no node has.
    unsafe fn put(&mut self, node: ExtentNode, extent: Option<Extent>, budget: &Budget) {
        // SAFETY: the caller guarantees that the node is from `new_node` and in no tree.
        unsafe {
            let Some(extent) = extent else {
                return self.nodes.deallocate(node.cast(), Layout::new::<Node<Extent>>());
            };
            debug_assert!(extent.is_sound() && self.find(extent.block().start).is_none());
            node.write(Node::new(extent));
            budget.change_dirty(0, extent.dirty());
            budget.change_listing(Listing::Plain, listing(extent));
            if extent.used == 0 {
                self.kept_bytes += extent.len;
                self.kept.insert(node, extent.key());
            } else {
                (self.live_count, self.slack) = (self.live_count + 1, self.slack + extent.dirty());
                self.live.insert(node, extent.key());
            }
        }
    }

    /// Removes a node from its tree, and inserts it again with what `work` makes of its extent.
    ///
    /// # Safety
    /// `node` is in one of the trees, and `work` tells truly what is left of the mapping.
    #[inline(never)]
    unsafe fn change(
        &mut self,
        node: ExtentNode,
        budget: &Budget,
        work: &mut dyn FnMut(Extent) -> Option<Extent>,
    ) {
        // SAFETY: the caller guarantees that the node is in a tree, and that `work` gives what is left of the mapping.
        unsafe {
            let extent = node.as_ref().value;
            budget.change_dirty(extent.dirty(), 0);
            budget.change_listing(listing(extent), Listing::Plain);
            if extent.used == 0 {
                self.kept_bytes -= extent.len;
                self.kept.remove(node);
            } else {
                (self.live_count, self.slack) = (self.live_count - 1, self.slack - extent.dirty());
                self.live.remove(node);
            }
            let changed = work(extent);
            let stays = changed.filter(|it| it.start == extent.start).map_or(0, |it| it.len);
            if stays < extent.len {
                self.huge_pages
                    .iter_mut()
                    .for_each(|shard| shard.forget(extent.start + stays..extent.bytes().end));
            }
            self.put(node, changed, budget);
        }
    }

    fn find(&self, start: usize) -> Option<(ExtentNode, Extent)> {
        // SAFETY: the node is in the tree, which is borrowed.
        let found = self.live.first_from((start, 0)).map(|node| (node, unsafe { node.as_ref().value }));
        found.filter(|(_, extent)| extent.block().start == start)
    }

    /// The usable bytes of the block at `start`.
    pub(crate) fn capacity(&self, start: usize) -> Option<usize> {
        self.find(start).map(|(_, extent)| extent.capacity())
    }

    /// The length of the longest kept mapping, or zero.
    pub(super) fn longest_kept(&self) -> usize {
        // SAFETY: the node is in the tree, which is borrowed.
        self.kept.last().map_or(0, |node| unsafe { node.as_ref().value.len })
    }

    pub(super) fn was_freed(&self, start: usize) -> bool {
        start != 0 && self.freed.contains(&start)
    }

    /// `size` is not zero, and can be rounded up to a page.
    pub(crate) fn take(&mut self, home: Home, size: usize, align: usize, budget: &Budget) -> Option<Grant> {
        let kept = self.kept.first_from((size, 0)).or_else(|| self.kept.last());
        // SAFETY: the node is in the tree, which is borrowed.
        let kept = kept.map(|node| (node, unsafe { node.as_ref().value }));
        let kept = kept.filter(|(_, kept)| kept.start.is_multiple_of(align));
        let is_new = kept.is_none_or(|(_, kept)| kept.len < kept.lead + size);
        let may_be_huge = is_new && KEEPS_DIRTY_MAPPINGS && budget.limit() == usize::MAX;
        let pages = if may_be_huge { self.huge_pages[home.shard()].choose(size) } else { Pages::Ordinary };
        // SAFETY: the node is that of a kept mapping, which is aligned.
        let reused = kept.and_then(|(node, _)| unsafe { self.reuse(node, (size, align), pages, budget) });
        let (extent, old_len) = reused.or_else(|| Some((self.map(size, align, pages, budget)?, 0)))?;
        if may_be_huge {
            self.huge_pages[home.shard()].note(extent.block(), pages);
        }
        budget.controller.count_fault(extent.len - old_len);
        Some(Grant { bytes: extent.block(), zero: extent.start + old_len..extent.block().end })
    }

    /// Puts a block in a new mapping. A lead and huge pages each need an alignment, and are left out if address space is short.
    fn map(&mut self, size: usize, align: usize, pages: Pages, budget: &Budget) -> Option<Extent> {
        self.coloured += usize::from(self.live_count > 0);
        let lead = if self.live_count > 0 { lead_for(self.coloured, align) } else { 0 };
        let mut map = |lead: usize, pages: Pages| {
            let used = (lead + size).next_multiple_of(memory::page_size());
            budget.spend(used, || {
                let (node, len) = (self.new_node()?, pages.len_for(used));
                let empty = Extent { start: 0, len, used, lead, is_huge: false, is_stale: false };
                let extent = memory::map(len, empty.align_for(align, pages))
                    .map(|start| Extent { start, ..empty }.with_huge_pages(pages != Pages::Ordinary));
                // SAFETY: both the node and the mapping are new.
                unsafe { self.put(node, extent, budget) };
                extent
            })
        };
        map(lead, pages)
            .or_else(|| (lead > 0 || pages != Pages::Ordinary).then(|| map(0, Pages::Ordinary))?)
    }

    /// Puts a block in a kept mapping, which is lengthened if need be, and tells how long that was. The mapping keeps
    /// its lead if the block allows.
    ///
    /// # Safety
    /// `node` is in the tree of kept mappings, and its mapping starts at a multiple of `align`.
    unsafe fn reuse(
        &mut self,
        node: ExtentNode,
        (size, align): (usize, usize),
        pages: Pages,
        budget: &Budget,
    ) -> Option<(Extent, usize)> {
        // SAFETY: the caller guarantees that the node is in a tree, and nobody uses a kept mapping.
        unsafe {
            let kept = node.as_ref().value;
            let lead = if align <= LINE { kept.lead } else { 0 };
            let used = (lead + size).next_multiple_of(memory::page_size());
            let extent = budget.spend(used, || Extent { lead, ..kept }.lengthened(used, align, pages))?;
            self.change(node, budget, &mut |_| Some(extent));
            Some((extent, kept.len))
        }
    }

    /// Frees the block at `start`, unless there is none.
    ///
    /// # Safety
    /// Nobody uses the block afterwards.
    pub(super) unsafe fn give(&mut self, start: usize, budget: &Budget) -> Option<()> {
        let (node, extent) = self.find(start)?;
        self.freed.copy_within(1.., 0);
        self.freed[self.freed.len() - 1] = start;
        budget.refund(extent.used);
        // SAFETY: the node is in a tree, and the caller gives the block up.
        unsafe { self.change(node, budget, &mut |_| kept_of(Extent { used: 0, is_stale: false, ..extent })) };
        Some(())
    }

    /// Gives the block at `start` room for `size` bytes without copying, and gives its bytes.
    ///
    /// # Safety
    /// The block is the caller's, who gives up its bytes past `size`. `size` is as for `take`.
    pub(crate) unsafe fn resize(
        &mut self,
        start: usize,
        (size, align): (usize, usize),
        budget: &Budget,
    ) -> Option<Range<usize>> {
        let (node, old) = self.find(start)?;
        let used = (old.lead + size).next_multiple_of(memory::page_size());
        // SAFETY: the caller guarantees that the block is theirs, and gives up its end. The node is in a tree.
        unsafe {
            // Nothing tells how the block's new part will be written.
            let new = budget
                .spend(used.saturating_sub(old.used), || old.lengthened(used, align, Pages::Ordinary))?;
            budget.refund(old.used.saturating_sub(used));
            budget.controller.count_fault(new.len - old.len);
            self.change(node, budget, &mut |_| kept_of(new));
            Some(new.block())
        }
    }

    /// Gives dirty bytes back to the system for as long as the `effort` lasts, and tells how many. `from` is how far it
    /// has come among the kept mappings, and among the live ones.
    pub(super) fn purge(
        &mut self,
        which: Purge,
        from: &mut [Key; 2],
        effort: &mut Effort,
        budget: &Budget,
    ) -> usize {
        let mut purged = 0;
        for (are_kept, from) in [true, false].into_iter().zip(from) {
            while !effort.is_spent() && (are_kept || self.slack > 0) {
                let Some(node) = if are_kept { &self.kept } else { &self.live }.first_from(*from) else {
                    break;
                };
                // SAFETY: the node is in a tree.
                let (extent, key) = unsafe { (node.as_ref().value, node.as_ref().key()) };
                let (dirty, before) = (extent.dirty(), self.kept_bytes + self.slack);
                let due = if extent.is_stale || which != Purge::Stale { effort.left() } else { 0 };
                if dirty > 0 {
                    let aged = Extent { is_stale: extent.is_stale || which == Purge::Stale, ..extent };
                    // SAFETY: the node is in a tree, and nobody uses dirty bytes.
                    unsafe { self.change(node, budget, &mut |_| aged.shortened(due)) };
                }
                let gone = before - (self.kept_bytes + self.slack);
                if dirty.min(due) > 0 {
                    effort.count_call(gone)
                } else {
                    effort.count_visits(1)
                }
                // One that the system refuses is passed over. A kept mapping's key is its length.
                *from = match (1..dirty).contains(&gone) {
                    true if are_kept => (key.0 - gone, key.1),
                    true => key,
                    false => (key.0, key.1 + 1),
                };
                purged += gone;
            }
        }
        purged
    }

    /// Unmaps the nodes. Live blocks stay.
    ///
    /// # Safety
    /// The value is not used afterwards.
    pub(super) unsafe fn dismantle(&mut self) {
        while !self.newest_nodes.is_empty() {
            // SAFETY: the caller guarantees that the nodes are not used again. Each mapping is read, then unmapped.
            unsafe {
                let older = ptr::with_exposed_provenance::<Range<usize>>(self.newest_nodes.start).read();
                memory::unmap(core::mem::replace(&mut self.newest_nodes, older));
            }
        }
    }
}
