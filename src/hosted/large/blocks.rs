//! One shard's large blocks and kept mappings. It makes no system call under its lock.
//!
//! The trees' nodes lie elsewhere, so a block is never touched on the allocator's account.

use super::extent::Extent;
use super::huge_pages::HugePages;
use crate::heap::Heap;
use crate::hosted::arena::shards::Source;
use crate::hosted::common::budget::{Budget, Listing};
use crate::hosted::common::node_tree::{Node, NodeTree};
use crate::os::{Guard, Summary, memory};
use crate::support::sync::AtomicUsize;
use core::alloc::Layout;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;

pub(super) type ExtentNode = NonNull<Node<Extent>>;

/// All zeros is a value with no mappings.
///
/// Invariants: each mapping has one node, which is in `live` if any of it is used and else in `kept`, unless the holder
/// of a permit has taken it out. The four counts are sums over those trees. If any has dirty bytes, `is_listed` is set.
pub(crate) struct LargeBlocks {
    /// By their blocks' addresses.
    pub(crate) live: NodeTree<Extent>,
    /// By length.
    pub(crate) kept: NodeTree<Extent>,
    pub(crate) live_count: usize,
    pub(crate) live_bytes: usize,
    pub(crate) kept_bytes: usize,
    /// The bytes of live mappings that are dirty.
    pub(crate) slack: usize,
    /// Whether the budget counts it among those that have a long run to purge.
    pub(super) is_listed: bool,
    /// It is set once there is a mapping for nodes.
    nodes: MaybeUninit<Heap>,
    /// The newest of the mappings that `nodes` lie in. Each starts with the one before it, or an empty range.
    newest_nodes: Range<usize>,
    /// The blocks freed last, to tell a double free from a foreign pointer.
    freed: [usize; 32],
    /// The number of mappings made while another block was live. It chooses the next one's cache colouring.
    pub(super) coloured: usize,
    pub(super) huge_pages: HugePages,
}

/// What the live blocks hold, for metrics. Relaxed: it publishes nothing.
pub(crate) struct LiveBytes(AtomicUsize);

impl LiveBytes {
    pub(crate) fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl Summary<LargeBlocks> for LiveBytes {
    #[inline(always)]
    fn update(&self, blocks: &LargeBlocks) {
        self.0.store(blocks.live_bytes, Relaxed);
    }
}

/// A node that is in no tree. The lock is opened if that needs a mapping.
pub(super) fn new_node(blocks: &mut Guard<'_, LargeBlocks, LiveBytes>) -> Option<ExtentNode> {
    let take = |blocks: &mut LargeBlocks| blocks.nodes_mut()?.allocate(Layout::new::<Node<Extent>>()).ok();
    let node = take(blocks).or_else(|| {
        let len = blocks.nodes().map_or(0, Heap::used_bytes).clamp(4096, 1 << 20);
        let more = blocks.unlocked(|| memory::map_metadata(len))?;
        let front = ptr::with_exposed_provenance_mut::<Range<usize>>(more.start);
        if blocks.newest_nodes.is_empty() {
            blocks.nodes.write(Heap::new());
        }
        // SAFETY: the mapping is new, and stays for as long as the nodes are used.
        unsafe {
            front.write(core::mem::replace(&mut blocks.newest_nodes, more.clone()));
            blocks
                .nodes_mut()?
                .add_region(front.add(1).cast(), more.len() - size_of::<Range<usize>>())
                .ok()?;
        }
        take(blocks)
    });
    node.map(NonNull::cast)
}

impl LargeBlocks {
    /// The heap of the nodes, if there has been any.
    pub(crate) fn nodes(&self) -> Option<&Heap> {
        // SAFETY: it is written before the first mapping for nodes is noted.
        (!self.newest_nodes.is_empty()).then(|| unsafe { self.nodes.assume_init_ref() })
    }

    fn nodes_mut(&mut self) -> Option<&mut Heap> {
        // SAFETY: it is written before the first mapping for nodes is noted.
        (!self.newest_nodes.is_empty()).then(|| unsafe { self.nodes.assume_init_mut() })
    }

    /// Inserts `node` with `extent` in the tree that it belongs in, or frees the node if there is no extent. The caller
    /// counts its bytes in the budget.
    ///
    /// # Safety
    /// `node` is from this value's [`new_node`] and in no tree. The extent is a whole mapping that no node has.
    #[inline(never)]
    pub(super) unsafe fn put(&mut self, node: ExtentNode, extent: Option<Extent>, budget: &Budget) {
        // SAFETY: the caller guarantees that the node is from `new_node` and in no tree.
        unsafe {
            let Some(extent) = extent else {
                return self
                    .nodes_mut()
                    .map_or((), |it| it.deallocate(node.cast(), Layout::new::<Node<Extent>>()));
            };
            debug_assert!(extent.is_sound() && self.find(extent.block().start).is_none());
            node.write(Node::new(extent));
            if extent.dirty() > 0 && !core::mem::replace(&mut self.is_listed, true) {
                budget.change_listing(Listing::Plain, Listing::Long);
            }
            if extent.used == 0 {
                self.kept_bytes += extent.len;
                self.kept.insert(node, extent.key());
            } else {
                (self.live_count, self.slack) = (self.live_count + 1, self.slack + extent.dirty());
                self.live_bytes += extent.capacity();
                self.live.insert(node, extent.key());
            }
        }
    }

    /// Removes a node from its tree, and gives its extent.
    ///
    /// # Safety
    /// `node` is in one of the trees.
    #[inline(never)]
    pub(super) unsafe fn remove(&mut self, node: ExtentNode) -> Extent {
        // SAFETY: the caller guarantees that the node is in a tree, and its extent tells which.
        unsafe {
            let extent = node.as_ref().value;
            if extent.used == 0 {
                self.kept_bytes -= extent.len;
                self.kept.remove(node);
            } else {
                (self.live_count, self.slack) = (self.live_count - 1, self.slack - extent.dirty());
                self.live_bytes -= extent.capacity();
                self.live.remove(node);
            }
            extent
        }
    }

    fn with_extent(&self, node: Option<ExtentNode>) -> Option<(ExtentNode, Extent)> {
        // SAFETY: the callers give a node of a tree, which is borrowed.
        node.map(|node| (node, unsafe { node.as_ref().value }))
    }

    /// The mapping of the live block at `start`.
    pub(super) fn find(&self, start: usize) -> Option<(ExtentNode, Extent)> {
        self.with_extent(self.live.first_from((start, 0))).filter(|(_, extent)| extent.block().start == start)
    }

    /// The shortest kept mapping that has `size` bytes, or else the longest, unless it is withheld or not at `align`.
    pub(super) fn best_kept(&self, size: usize, align: usize) -> Option<(ExtentNode, Extent)> {
        self.with_extent(self.kept.first_from((size, 0)).or_else(|| self.kept.last()))
            .filter(|(_, kept)| kept.start.is_multiple_of(align) && !kept.is_withheld)
    }

    /// The length of the longest kept mapping, or zero.
    pub(crate) fn longest_kept(&self) -> usize {
        self.with_extent(self.kept.last()).map_or(0, |(_, extent)| extent.len)
    }

    pub(super) fn note_freed(&mut self, start: usize) {
        self.freed.copy_within(1.., 0);
        self.freed[self.freed.len() - 1] = start;
    }

    pub(super) fn was_freed(&self, start: usize) -> bool {
        start != 0 && self.freed.contains(&start)
    }

    /// Gives a mapping the `lead` and the `used` bytes, if that takes no system call and the limit allows it. The
    /// change goes into the ledger of `shard`, whose value this is.
    ///
    /// # Safety
    /// `node` is in one of the trees, and nobody uses the bytes that its block loses.
    pub(super) unsafe fn refit(
        &mut self,
        node: ExtentNode,
        (lead, used): (usize, usize),
        shard: usize,
        Source { arenas, budget }: Source,
    ) -> Option<Extent> {
        // SAFETY: the caller guarantees that the node is in a tree. The mapping stays as it is.
        unsafe {
            let old = node.as_ref().value;
            let has_room = used <= if old.is_withheld { old.used } else { old.len };
            (budget.controller.may_keep_mapping(old.len) && has_room && !(old.is_huge && used > 0))
                .then_some(())?;
            match used.checked_sub(old.used) {
                Some(more) => arenas.arena(shard).lock().ledger.reuse(more, budget)?,
                None => arenas.arena(shard).lock().ledger.vacate(old.used - used, budget),
            }
            let new = Extent { lead, used, is_stale: false, ..self.remove(node) };
            self.put(node, Some(new), budget);
            Some(new)
        }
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
