//! An intrusive red-black tree that knows nothing of where its nodes live.
//!
//! A node hangs in a slot: a child's place in another node, or the place of a root. It knows that slot, so a root
//! needs no case of its own, and one storage can hold many trees.
//!
//! The code is safe and total: storage that answers `None`, or a root's slot, for a link that it cannot trust gets a
//! wrong tree, never a panic.

/// Which child of a node.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(usize)]
pub(crate) enum Side {
    Left = 0,
    Right = 1,
}
use Side::{Left, Right};

/// Where links and colours are kept. A key does not change while its node is in a tree. Among nodes with equal keys,
/// the one inserted last comes first.
pub(crate) trait Storage {
    type Node: Copy + Eq;
    type Slot: Copy + Eq;
    type Key: Copy + Ord;

    fn key(&self, node: Self::Node) -> Self::Key;
    /// The place of `node`'s child.
    fn below(node: Self::Node, side: Side) -> Self::Slot;
    /// The node that `slot` is part of, or none if it is a root's.
    fn owner(&self, slot: Self::Slot) -> Option<Self::Node>;
    /// Which side of its owner `slot` is.
    fn side(slot: Self::Slot) -> Side;
    fn get(&self, slot: Self::Slot) -> Option<Self::Node>;
    /// The slot in which `node` hangs.
    fn slot_of(&self, node: Self::Node) -> Self::Slot;
    /// Puts `node` in `slot`, and tells it so.
    fn hang(&mut self, slot: Self::Slot, node: Option<Self::Node>);
    fn is_red(&self, node: Self::Node) -> bool;
    fn set_red(&mut self, node: Self::Node, red: bool);

    #[inline(always)]
    fn is_below(&self, node: Self::Node, key: Self::Key) -> bool {
        self.key(node) < key
    }

    #[inline(always)]
    fn child(&self, node: Self::Node, side: Side) -> Option<Self::Node> {
        self.get(Self::below(node, side))
    }
}

impl Side {
    #[inline(always)]
    fn other(self) -> Self {
        if self == Left { Right } else { Left }
    }
}

/// The first node whose key is not below `key`. O(log n).
#[inline(always)]
pub(crate) fn lower_bound<S: Storage>(tree: &S, root: S::Slot, key: S::Key) -> Option<S::Node> {
    let (mut slot, mut best) = (root, None);
    while let Some(node) = tree.get(slot) {
        let side = if tree.is_below(node, key) { Right } else { Left };
        if side == Left {
            best = Some(node);
        }
        slot = S::below(node, side);
    }
    best
}

/// The first (`Left`) or last (`Right`) node in key order. O(log n).
#[inline(always)]
pub(crate) fn outermost<S: Storage>(tree: &S, root: S::Slot, side: Side) -> Option<S::Node> {
    let (mut slot, mut last) = (root, None);
    while let Some(node) = tree.get(slot) {
        (slot, last) = (S::below(node, side), Some(node));
    }
    last
}

/// The node that follows `node` in key order. O(log n), and O(1) on average in a walk.
#[inline(always)]
pub(crate) fn next<S: Storage>(tree: &S, mut node: S::Node) -> Option<S::Node> {
    if let Some(next) = outermost(tree, S::below(node, Right), Left) {
        return Some(next);
    }
    loop {
        let slot = tree.slot_of(node);
        node = tree.owner(slot)?;
        if S::side(slot) == Left {
            return Some(node);
        }
    }
}

/// Adds `node`, which is in no tree. O(log n).
#[inline(always)]
pub(crate) fn insert<S: Storage>(tree: &mut S, root: S::Slot, node: S::Node) {
    let (key, mut slot) = (tree.key(node), root);
    while let Some(above) = tree.get(slot) {
        slot = S::below(above, if tree.is_below(above, key) { Right } else { Left });
    }
    tree.hang(S::below(node, Left), None);
    tree.hang(S::below(node, Right), None);
    tree.hang(slot, Some(node));
    part_reds(tree, node);
}

/// Takes out `node`, which is in a tree. O(log n).
#[allow(dead_code, reason = "the core takes the two halves, and a build may have nothing else")]
#[inline(always)]
pub(crate) fn remove<S: Storage>(tree: &mut S, node: S::Node) {
    if let Some(short) = detach(tree, node) {
        restore_height(tree, short);
    }
}

/// The first half of [`remove`]. If it gives a slot, the tree can be searched, but must not change until
/// [`restore_height`] has had that slot.
#[inline(always)]
pub(crate) fn detach<S: Storage>(tree: &mut S, node: S::Node) -> Option<S::Slot> {
    // The node that leaves its place has at most one child: `node` itself, or else its successor.
    let mut leaver = node;
    if tree.child(node, Left).is_some() {
        // `outermost` finds the same node, but takes more code here in a build for size.
        let mut slot = S::below(node, Right);
        while let Some(next) = tree.get(slot) {
            (leaver, slot) = (next, S::below(next, Left));
        }
    }
    let orphan = tree.child(leaver, Left).or(tree.child(leaver, Right));
    let (mut gap, was_red) = (tree.slot_of(leaver), tree.is_red(leaver));
    tree.hang(gap, orphan);
    if leaver != node {
        tree.hang(S::below(leaver, Left), tree.child(node, Left));
        tree.hang(S::below(leaver, Right), tree.child(node, Right));
        tree.hang(tree.slot_of(node), Some(leaver));
        tree.set_red(leaver, tree.is_red(node));
        if gap == S::below(node, Right) {
            gap = S::below(leaver, Right);
        }
    }
    if let Some(only_child) = orphan {
        tree.set_red(only_child, false);
        return None;
    }
    (!was_red).then_some(gap)
}

#[inline(always)]
fn red_child<S: Storage>(tree: &S, node: S::Node, side: Side) -> Option<S::Node> {
    tree.child(node, side).filter(|&child| tree.is_red(child))
}

/// Lifts `child` above `parent`. They trade colours, as every mending needs.
///
/// ```text
///       parent            child
///       /    \            /   \
///    child    c    ->    a   parent
///    /   \                   /    \
///   a     b                 b      c
/// ```
#[inline(never)]
fn lift<S: Storage>(tree: &mut S, parent: S::Node, child: S::Node) {
    let slot = tree.slot_of(child);
    let inner = S::below(child, S::side(slot).other());
    tree.hang(slot, tree.get(inner));
    tree.hang(tree.slot_of(parent), Some(child));
    tree.hang(inner, Some(parent));
    let was_red = tree.is_red(parent);
    tree.set_red(parent, tree.is_red(child));
    tree.set_red(child, was_red);
}

/// Colours the new leaf `node`, and mends any red child of a red parent on the way up.
#[inline(always)]
fn part_reds<S: Storage>(tree: &mut S, mut node: S::Node) {
    loop {
        let slot = tree.slot_of(node);
        let Some(mut parent) = tree.owner(slot) else { return tree.set_red(node, false) };
        tree.set_red(node, true);
        if !tree.is_red(parent) {
            return;
        }
        let upper = tree.slot_of(parent);
        let Some(grandparent) = tree.owner(upper) else { return };
        if let Some(uncle) = red_child(tree, grandparent, S::side(upper).other()) {
            tree.set_red(parent, false);
            tree.set_red(uncle, false);
            node = grandparent;
            continue;
        }
        if S::side(slot) != S::side(upper) {
            lift(tree, parent, node);
            parent = node;
        }
        return lift(tree, grandparent, parent);
    }
}

/// Mends a tree in which the paths through the slot `short` have one black node too few.
#[inline(always)]
pub(crate) fn restore_height<S: Storage>(tree: &mut S, mut short: S::Slot) {
    while let Some(parent) = tree.owner(short) {
        let (near, far) = (S::side(short), S::side(short).other());
        let Some(sibling) = tree.child(parent, far) else { return };
        if tree.is_red(sibling) {
            lift(tree, parent, sibling);
        } else if let Some(far_nephew) = red_child(tree, sibling, far) {
            tree.set_red(far_nephew, false);
            return lift(tree, parent, sibling);
        } else if let Some(near_nephew) = red_child(tree, sibling, near) {
            lift(tree, sibling, near_nephew);
        } else {
            tree.set_red(sibling, true);
            if tree.is_red(parent) {
                return tree.set_red(parent, false);
            }
            short = tree.slot_of(parent);
        }
    }
}

/// Checks order, colours, heights and each node's slot, as [`Verifier`] does. O(n).
#[allow(dead_code, reason = "the core takes it in steps, and a build may have nothing else")]
pub(crate) fn verify<S: Storage>(
    tree: &S,
    root: S::Slot,
    admit: &mut impl FnMut(S::Node) -> bool,
) -> Result<(), Option<S::Node>> {
    let mut verifier = Verifier::new(root);
    while !verifier.step(tree, admit)? {}
    Ok(())
}

/// A walk that checks a tree, in steps of O(1). It ends, because a node is entered only through the slot that it names.
pub(crate) struct Verifier<S: Storage> {
    slot: S::Slot,
    /// Whether all that hangs in the slot has been seen.
    is_rising: bool,
    /// The black nodes above the slot, and above the first empty one.
    blacks: u32,
    height: Option<u32>,
    last_key: Option<S::Key>,
}

impl<S: Storage> Verifier<S> {
    pub(crate) fn new(root: S::Slot) -> Self {
        Verifier { slot: root, is_rising: false, blacks: 0, height: None, last_key: None }
    }

    /// Tells whether it was the last. The tree must not change between two steps.
    ///
    /// `admit` sees each node before anything is read from it, so a wild link is not followed. The error is
    /// the last admitted node above the fault, or `None` for the root link.
    pub(crate) fn step(
        &mut self,
        tree: &S,
        admit: &mut impl FnMut(S::Node) -> bool,
    ) -> Result<bool, Option<S::Node>> {
        let parent = tree.owner(self.slot);
        if self.is_rising {
            let Some(node) = parent else { return Ok(true) };
            if S::side(self.slot) == Right {
                (self.slot, self.blacks) = (tree.slot_of(node), self.blacks - u32::from(!tree.is_red(node)));
            } else if self.last_key.replace(tree.key(node)).is_some_and(|last| last > tree.key(node)) {
                return Err(parent);
            } else {
                (self.slot, self.is_rising) = (S::below(node, Right), false);
            }
        } else if let Some(node) = tree.get(self.slot) {
            if !admit(node) {
                return Err(parent);
            }
            let may_be_red = parent.is_some_and(|parent| !tree.is_red(parent));
            if tree.slot_of(node) != self.slot || (tree.is_red(node) && !may_be_red) {
                return Err(Some(node));
            }
            (self.slot, self.blacks) = (S::below(node, Left), self.blacks + u32::from(!tree.is_red(node)));
        } else if *self.height.get_or_insert(self.blacks) == self.blacks {
            self.is_rising = true;
        } else {
            return Err(parent);
        }
        Ok(false)
    }
}
