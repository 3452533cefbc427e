//! Blocks of over 4 MiB, each a mapping of its own, and a few freed mappings kept for reuse. It owns those mappings,
//! and touches `common`, the core and `os`.
//!
//! The tree's nodes lie elsewhere, so a block is never touched on the allocator's account.

mod colouring;
pub(super) mod extent;

use crate::heap::Heap;
use crate::hosted::common::budget::{Budget, Purge};
use crate::hosted::common::effort::Effort;
use crate::hosted::common::grant::Grant;
use crate::hosted::common::node_tree::{Key, Node, NodeTree};
use crate::os::memory;
use colouring::Colouring;
use core::alloc::Layout;
use core::ops::Range;
use core::ptr::{self, NonNull};
use extent::{Extent, lengthened, max_kept, shortened};

/// Above this, fresh pages are a cheaper source of zeros than clearing a kept mapping.
const MAX_CLEARED: usize = 8 << 20;

type ExtentNode = NonNull<Node<Extent>>;

/// Invariants: each mapping has one node, which is in `live` if any of it is used and else in `kept`. The three counts
/// are sums over those trees. A block that is given out with a lead has no label there: see [`colouring`].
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
    colouring: Colouring,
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
            colouring: Colouring::NEW,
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

    /// Files `extent` under `node`, or frees the node if there is no extent.
    ///
    /// # Safety
    /// `node` is from `new_node` and in no tree. The extent is a whole mapping that no node has.
    unsafe fn put(&mut self, node: ExtentNode, extent: Option<Extent>, budget: &Budget) {
        // SAFETY: the caller's promise.
        unsafe {
            let Some(extent) = extent else {
                return self.nodes.deallocate(node.cast(), Layout::new::<Node<Extent>>());
            };
            debug_assert!(extent.is_sound() && self.find(extent.block().start).is_none());
            node.write(Node::new(extent));
            budget.change_dirty(0, extent.len - extent.used);
            if extent.used == 0 {
                self.kept_bytes += extent.len;
                self.kept.insert(node, extent.key());
            } else {
                (self.live_count, self.slack) = (self.live_count + 1, self.slack + extent.len - extent.used);
                self.live.insert(node, extent.key());
            }
        }
    }

    /// Takes a node out of its tree, and files what `work` makes of its extent.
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
        // SAFETY: the caller's promise.
        unsafe {
            let extent = node.as_ref().value;
            budget.change_dirty(extent.len - extent.used, 0);
            if extent.used == 0 {
                self.kept_bytes -= extent.len;
                self.kept.remove(node);
            } else {
                (self.live_count, self.slack) =
                    (self.live_count - 1, self.slack - (extent.len - extent.used));
                self.live.remove(node);
            }
            self.put(node, work(extent), budget);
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
    pub(crate) fn take(&mut self, size: usize, align: usize, zeroed: bool, budget: &Budget) -> Option<Grant> {
        let lead = self.colouring.lead_for(size, align, self.live_count > 0);
        let may_reuse = !zeroed || size <= MAX_CLEARED;
        let reused = may_reuse.then(|| self.reuse(size, align, lead, budget)).flatten();
        let coloured =
            |this: &mut Self| (lead > 0).then(|| this.map(size, colouring::ALIGN, lead, budget))?;
        reused.or_else(|| coloured(self)).or_else(|| self.map(size, align, 0, budget))
    }

    fn map(&mut self, size: usize, align: usize, lead: usize, budget: &Budget) -> Option<Grant> {
        let used = (lead + size).next_multiple_of(memory::page_size());
        budget.spend(used, || {
            let node = self.new_node()?;
            let extent = memory::map(used, align).map(|start| Extent {
                start,
                len: used,
                used,
                lead,
                is_huge: false,
                stale: false,
            });
            // SAFETY: both the node and the mapping are new.
            unsafe { self.put(node, extent, budget) };
            extent.map(|extent| Grant { bytes: extent.block(), zero: extent.block() })
        })
    }

    /// The shortest kept mapping that is long enough, or else the longest, lengthened. The block gets as much of its
    /// `lead` as that mapping allows.
    fn reuse(&mut self, size: usize, align: usize, lead: usize, budget: &Budget) -> Option<Grant> {
        let node = self.kept.first_from((size, 0)).or_else(|| self.kept.last())?;
        // SAFETY: the node is in a tree, and nobody uses a kept mapping.
        unsafe {
            let kept = Some(node.as_ref().value).filter(|kept| kept.start.is_multiple_of(align))?;
            let room =
                if kept.start.is_multiple_of(colouring::ALIGN) { kept.len.saturating_sub(size) } else { 0 };
            let lead = lead.min(room / colouring::STEP * colouring::STEP);
            let used = (lead + size).next_multiple_of(memory::page_size());
            let extent = Extent {
                lead,
                is_huge: false,
                ..budget.spend(used, || lengthened(kept, used, align, false))?
            };
            if kept.is_huge {
                memory::forbid_huge_pages(extent.bytes());
            }
            colouring::clear(extent.start, lead);
            debug_assert!(lead == 0 || extent.start.is_multiple_of(colouring::ALIGN));
            self.change(node, budget, &mut |_| Some(extent));
            Some(Grant { bytes: extent.block(), zero: extent.start + kept.len..extent.start + used })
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
        let is_kept = extent.may_keep_dirty(budget) && self.kept_bytes + extent.len <= 2 * max_kept(budget);
        let kept = Extent { used: 0, lead: 0, stale: false, ..extent };
        // SAFETY: the node is in a tree, and the caller gives the block up.
        unsafe {
            self.change(node, budget, &mut |_| if is_kept { Some(kept) } else { shortened(kept, usize::MAX) })
        };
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
        keeps_lead: bool,
        budget: &Budget,
    ) -> Option<Range<usize>> {
        let (node, old) = self.find(start)?;
        let used = (old.lead + size).next_multiple_of(memory::page_size());
        // SAFETY: the caller's promise, and the node is in a tree.
        unsafe {
            let new =
                budget.spend(used.saturating_sub(old.used), || lengthened(old, used, align, keeps_lead))?;
            budget.refund(old.used.saturating_sub(used));
            self.change(node, budget, &mut |_| {
                if new.may_keep_dirty(budget) { Some(new) } else { shortened(new, usize::MAX) }
            });
            Some(new.block())
        }
    }

    /// Asks for huge pages for the block at `start`, if there is one. It is taken to be filled from its start on.
    pub(crate) fn expect_filling(&mut self, start: usize) {
        if let Some((mut node, extent)) =
            self.find(start).filter(|(_, extent)| !extent.is_huge && memory::has_huge_pages())
        {
            memory::prefer_huge_pages(extent.bytes());
            // SAFETY: the node is in the tree, which is borrowed exclusively.
            unsafe { node.as_mut() }.value.is_huge = true;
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
                let (dirty, before) = (extent.len - extent.used, self.kept_bytes + self.slack);
                let due = if extent.stale || which != Purge::Stale { effort.left() } else { 0 };
                if dirty > 0 {
                    let aged = Extent { stale: true, ..extent };
                    // SAFETY: the node is in a tree, and nobody uses dirty bytes.
                    unsafe {
                        self.change(node, budget, &mut |_| {
                            if due > 0 { shortened(aged, due) } else { Some(aged) }
                        })
                    };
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
            // SAFETY: the caller's promise. Each mapping is read before it goes.
            unsafe {
                let older = ptr::with_exposed_provenance::<Range<usize>>(self.newest_nodes.start).read();
                memory::unmap(core::mem::replace(&mut self.newest_nodes, older));
            }
        }
    }
}
