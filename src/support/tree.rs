//! An intrusive red-black tree that knows nothing of where its nodes live.
//!
//! The code is safe and total: storage that answers `None` for a link it cannot trust gets a wrong
//! tree, never a panic.

/// Which child of a node.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(usize)]
pub(crate) enum Side {
    Left = 0,
    Right = 1,
}
use Side::{Left, Right};

impl Side {
    fn other(self) -> Self {
        if self == Left { Right } else { Left }
    }
}

/// Where a tree's links and colours are kept. Keys are unique and do not change while in the tree.
pub(crate) trait Storage {
    type Node: Copy + Eq;
    type Key: Copy + Ord;

    fn root(&self) -> Option<Self::Node>;
    fn set_root(&mut self, root: Option<Self::Node>);
    fn key(&self, node: Self::Node) -> Self::Key;
    fn child(&self, node: Self::Node, side: Side) -> Option<Self::Node>;
    fn set_child(&mut self, node: Self::Node, side: Side, child: Option<Self::Node>);
    fn parent(&self, node: Self::Node) -> Option<Self::Node>;
    fn set_parent(&mut self, node: Self::Node, parent: Option<Self::Node>);
    fn is_red(&self, node: Self::Node) -> bool;
    fn set_red(&mut self, node: Self::Node, red: bool);
}

/// The node with the least key that is not below `key`. O(log n).
#[inline]
pub(crate) fn lower_bound<S: Storage>(tree: &S, key: S::Key) -> Option<S::Node> {
    let (mut next, mut best) = (tree.root(), None);
    while let Some(node) = next {
        let side = if tree.key(node) < key { Right } else { Left };
        if side == Left {
            best = next;
        }
        next = tree.child(node, side);
    }
    best
}

/// The first (`Left`) or last (`Right`) node in key order. O(log n).
#[inline]
pub(crate) fn outermost<S: Storage>(tree: &S, side: Side) -> Option<S::Node> {
    Some(descend(tree, tree.root()?, side))
}

/// Adds `node`, which is not in the tree. O(log n).
pub(crate) fn insert<S: Storage>(tree: &mut S, node: S::Node) {
    let key = tree.key(node);
    let (mut next, mut parent, mut side) = (tree.root(), None, Left);
    while let Some(above) = next {
        (parent, side) = (next, if tree.key(above) < key { Right } else { Left });
        next = tree.child(above, side);
    }
    tree.set_child(node, Left, None);
    tree.set_child(node, Right, None);
    attach(tree, parent, side, Some(node));
    part_reds(tree, node);
}

/// Takes out `node`, which is in the tree. O(log n).
pub(crate) fn remove<S: Storage>(tree: &mut S, node: S::Node) {
    // The node that leaves its place has at most one child: `node` itself, or else its successor.
    let leaver = match (tree.child(node, Left), tree.child(node, Right)) {
        (Some(_), Some(right)) => descend(tree, right, Left),
        _ => node,
    };
    let orphan = tree.child(leaver, Left).or(tree.child(leaver, Right));
    let was_red = tree.is_red(leaver);
    let (mut parent, side) = replace(tree, leaver, orphan);
    if leaver != node {
        attach(tree, Some(leaver), Left, tree.child(node, Left));
        attach(tree, Some(leaver), Right, tree.child(node, Right));
        tree.set_red(leaver, tree.is_red(node));
        replace(tree, node, Some(leaver));
        if parent == Some(node) {
            parent = Some(leaver);
        }
    }
    match (orphan, parent) {
        (Some(only_child), _) => tree.set_red(only_child, false),
        (None, Some(parent)) if !was_red => restore_height(tree, parent, side),
        _ => {}
    }
}

fn descend<S: Storage>(tree: &S, mut node: S::Node, side: Side) -> S::Node {
    while let Some(child) = tree.child(node, side) {
        node = child;
    }
    node
}

fn side_of<S: Storage>(tree: &S, node: S::Node, parent: S::Node) -> Side {
    if tree.child(parent, Left) == Some(node) { Left } else { Right }
}

fn red_child<S: Storage>(tree: &S, node: S::Node, side: Side) -> Option<S::Node> {
    tree.child(node, side).filter(|&child| tree.is_red(child))
}

/// Hangs `child` under `parent`, or makes it the root.
#[cfg_attr(favours_size, inline(never))]
fn attach<S: Storage>(tree: &mut S, parent: Option<S::Node>, side: Side, child: Option<S::Node>) {
    match parent {
        Some(parent) => tree.set_child(parent, side, child),
        None => tree.set_root(child),
    }
    if let Some(child) = child {
        tree.set_parent(child, parent);
    }
}

/// Hangs `new` where `old` hangs, and tells where that is.
fn replace<S: Storage>(tree: &mut S, old: S::Node, new: Option<S::Node>) -> (Option<S::Node>, Side) {
    let parent = tree.parent(old);
    let side = parent.map_or(Left, |parent| side_of(tree, old, parent));
    attach(tree, parent, side, new);
    (parent, side)
}

/// Lifts `child`, on `side` of `parent`, above it. They trade colours, as every mending needs.
///
/// ```text
///       parent            child
///       /    \            /   \
///    child    c    ->    a   parent
///    /   \                   /    \
///   a     b                 b      c
/// ```
fn lift<S: Storage>(tree: &mut S, parent: S::Node, side: Side, child: S::Node) {
    attach(tree, Some(parent), side, tree.child(child, side.other()));
    replace(tree, parent, Some(child));
    attach(tree, Some(child), side.other(), Some(parent));
    let was_red = tree.is_red(parent);
    tree.set_red(parent, tree.is_red(child));
    tree.set_red(child, was_red);
}

/// Colours the new leaf `node`, and mends any red child of a red parent on the way up.
fn part_reds<S: Storage>(tree: &mut S, mut node: S::Node) {
    loop {
        let parent = tree.parent(node);
        tree.set_red(node, parent.is_some());
        let Some(mut parent) = parent.filter(|&parent| tree.is_red(parent)) else { return };
        let Some(grandparent) = tree.parent(parent) else { return };
        let side = side_of(tree, parent, grandparent);
        if let Some(uncle) = red_child(tree, grandparent, side.other()) {
            tree.set_red(parent, false);
            tree.set_red(uncle, false);
            node = grandparent;
            continue;
        }
        if side_of(tree, node, parent) != side {
            lift(tree, parent, side.other(), node);
            parent = node;
        }
        return lift(tree, grandparent, side, parent);
    }
}

/// Mends a tree in which the paths down `short` of `parent` have one black node too few.
fn restore_height<S: Storage>(tree: &mut S, mut parent: S::Node, mut short: Side) {
    while let Some(sibling) = tree.child(parent, short.other()) {
        let long = short.other();
        if tree.is_red(sibling) {
            lift(tree, parent, long, sibling);
        } else if let Some(far_nephew) = red_child(tree, sibling, long) {
            tree.set_red(far_nephew, false);
            return lift(tree, parent, long, sibling);
        } else if let Some(near_nephew) = red_child(tree, sibling, short) {
            lift(tree, sibling, short, near_nephew);
        } else {
            tree.set_red(sibling, true);
            match tree.parent(parent) {
                Some(above) if !tree.is_red(parent) => {
                    (parent, short) = (above, side_of(tree, parent, above))
                }
                _ => return tree.set_red(parent, false),
            }
        }
    }
}

/// No red-black tree of fewer than 2³² nodes is deeper.
const MAX_DEPTH: u32 = 64;

/// Checks order, colours, heights and parent links. O(n).
///
/// `admit` sees each node before anything is read from it, so a wild link is not followed. The error is
/// the last admitted node above the fault, or `None` for the root link.
pub(crate) fn verify<S: Storage>(
    tree: &S,
    admit: &mut impl FnMut(S::Node) -> bool,
) -> Result<(), Option<S::Node>> {
    black_height(tree, admit, tree.root(), None, (None, None), 0).map(drop)
}

fn black_height<S: Storage>(
    tree: &S,
    admit: &mut impl FnMut(S::Node) -> bool,
    node: Option<S::Node>,
    parent: Option<S::Node>,
    (low, high): (Option<S::Key>, Option<S::Key>),
    depth: u32,
) -> Result<u32, Option<S::Node>> {
    let Some(node) = node else { return Ok(0) };
    if depth == MAX_DEPTH || !admit(node) {
        return Err(parent);
    }
    let (key, red) = (tree.key(node), tree.is_red(node));
    let in_order = low.is_none_or(|low| low < key) && high.is_none_or(|high| key < high);
    let may_be_red = parent.is_some_and(|parent| !tree.is_red(parent));
    if !in_order || tree.parent(node) != parent || (red && !may_be_red) {
        return Err(Some(node));
    }
    let left = black_height(tree, admit, tree.child(node, Left), Some(node), (low, Some(key)), depth + 1)?;
    let right = black_height(tree, admit, tree.child(node, Right), Some(node), (Some(key), high), depth + 1)?;
    if left == right { Ok(left + u32::from(!red)) } else { Err(Some(node)) }
}
