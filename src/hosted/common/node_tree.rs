//! The red-black tree over nodes that lie in the allocator's metadata.

use crate::support::tree::{self, Side, Storage};
use core::ptr::NonNull;

type MaybeNode<T> = Option<NonNull<Node<T>>>;
/// A child's place, or none for the root's, which moves with the tree.
type Slot<T> = Option<(NonNull<Node<T>>, Side)>;
/// Two nodes of a tree may have the same, for a node is removed by its address.
pub(crate) type Key = (usize, usize);

pub(crate) struct Node<T> {
    children: [MaybeNode<T>; 2],
    slot: Slot<T>,
    key: Key,
    red: bool,
    pub(crate) value: T,
}

impl<T> Node<T> {
    pub(crate) const fn new(value: T) -> Self {
        Node { children: [None; 2], slot: None, key: (0, 0), red: false, value }
    }

    pub(crate) fn key(&self) -> Key {
        self.key
    }
}

/// The tree has its nodes to itself from `insert` to `remove`. Each operation is O(log n).
pub(crate) struct NodeTree<T> {
    root: MaybeNode<T>,
}

// SAFETY: the nodes belong to the tree, and go where it goes.
unsafe impl<T: Send> Send for NodeTree<T> {}

impl<T> NodeTree<T> {
    pub(crate) const EMPTY: Self = NodeTree { root: None };

    /// # Safety
    /// `node` is valid and in no tree, and until it is removed, only the tree's borrower touches it.
    pub(crate) unsafe fn insert(&mut self, mut node: NonNull<Node<T>>, key: Key) {
        // SAFETY: the caller guarantees that `node` is valid, and that nobody else uses it.
        unsafe { node.as_mut().key = key };
        tree::insert(self, None, node);
    }

    /// # Safety
    /// `node` is in this tree.
    pub(crate) unsafe fn remove(&mut self, node: NonNull<Node<T>>) {
        tree::remove(self, node);
    }

    /// # Safety
    /// `node` is in this tree.
    #[cold]
    pub(crate) unsafe fn rekey(&mut self, node: NonNull<Node<T>>, key: Key) {
        // SAFETY: the caller guarantees that `node` is in this tree. After the removal it is valid and in none.
        unsafe {
            self.remove(node);
            self.insert(node, key);
        }
    }

    /// The first node whose key is at least `key`.
    #[inline(never)]
    pub(crate) fn first_from(&self, key: Key) -> MaybeNode<T> {
        tree::lower_bound(self, None, key)
    }

    pub(crate) fn last(&self) -> MaybeNode<T> {
        tree::outermost(self, None, Side::Right)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Node<T>> {
        self.iter_from((0, 0))
    }

    /// The nodes whose keys are at least `key`.
    pub(crate) fn iter_from(&self, key: Key) -> impl Iterator<Item = &Node<T>> {
        let after =
            |node: &NonNull<Node<T>>| self.first_from((self.node(*node).key.0, self.node(*node).key.1 + 1));
        core::iter::successors(self.first_from(key), after).map(|node| self.node(node))
    }

    /// Whether the tree keeps its rules. `admit` sees each node before it is read.
    pub(crate) fn is_sound(&self, mut admit: impl FnMut(NonNull<Node<T>>) -> bool) -> bool {
        tree::verify(self, None, &mut admit).is_ok()
    }

    fn node(&self, node: NonNull<Node<T>>) -> &Node<T> {
        // SAFETY: the tree's code names only nodes of this tree, which is borrowed.
        unsafe { node.as_ref() }
    }

    fn node_mut(&mut self, mut node: NonNull<Node<T>>) -> &mut Node<T> {
        // SAFETY: the tree's code names only nodes of this tree, which is borrowed exclusively.
        unsafe { node.as_mut() }
    }
}

impl<T> Storage for NodeTree<T> {
    type Node = NonNull<Node<T>>;
    type Slot = Slot<T>;
    type Key = Key;

    fn key(&self, node: Self::Node) -> Key {
        self.node(node).key
    }

    fn below(node: Self::Node, side: Side) -> Slot<T> {
        Some((node, side))
    }

    fn owner(&self, slot: Slot<T>) -> MaybeNode<T> {
        slot.map(|(owner, _)| owner)
    }

    fn side(slot: Slot<T>) -> Side {
        slot.map_or(Side::Left, |(_, side)| side)
    }

    fn get(&self, slot: Slot<T>) -> MaybeNode<T> {
        slot.map_or(self.root, |(owner, side)| self.node(owner).children[side as usize])
    }

    fn slot_of(&self, node: Self::Node) -> Slot<T> {
        self.node(node).slot
    }

    fn hang(&mut self, slot: Slot<T>, node: MaybeNode<T>) {
        match slot {
            Some((owner, side)) => self.node_mut(owner).children[side as usize] = node,
            None => self.root = node,
        }
        if let Some(node) = node {
            self.node_mut(node).slot = slot;
        }
    }

    fn is_red(&self, node: Self::Node) -> bool {
        self.node(node).red
    }

    fn set_red(&mut self, node: Self::Node, red: bool) {
        self.node_mut(node).red = red;
    }
}
