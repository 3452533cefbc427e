//! A replay's free blocks by address, so that first and next fit take O(log n) and not the heap's own O(n).
//!
//! It is a treap. Each node knows, for each alignment in the trace, the most that any block under it can hold.

use snugalloc::{Block, Heap};
use std::hash::{BuildHasher, RandomState};

/// A place in the list of nodes. The first is no node, and holds nothing.
type Link = usize;
const NONE: Link = 0;

#[derive(Clone, Copy, Default)]
struct Node {
    /// Those of the block's payload, and its end.
    address: usize,
    end: usize,
    header: usize,
    priority: u64,
    /// The lower addresses, and the higher.
    children: [Link; 2],
}

pub struct Holes {
    pub aligns: Vec<usize>,
    nodes: Vec<Node>,
    /// For each node, one figure for each alignment.
    most: Vec<usize>,
    unused: Vec<Link>,
    root: Link,
    random: RandomState,
}

impl Node {
    /// The largest block, header included, that can be cut from this one at `align`.
    fn room(&self, align: usize) -> usize {
        (self.end + self.header).saturating_sub(self.address.next_multiple_of(align))
    }
}

impl Holes {
    /// Those of `heap`, for requests at these `aligns`, which are in order. The first also serves any below it.
    pub fn of(heap: &Heap, aligns: Vec<usize>) -> Self {
        let (nodes, most) = (vec![Node::default()], vec![0; aligns.len()]);
        let mut holes =
            Holes { aligns, nodes, most, unused: Vec::new(), root: NONE, random: RandomState::new() };
        heap.blocks().for_each(|block| holes.insert(block));
        holes
    }

    fn most(&self, link: Link, kind: usize) -> usize {
        self.most[link * self.aligns.len() + kind]
    }

    /// Gives a node this `child` on one `side`, and brings its figures up to date.
    fn attach(&mut self, link: Link, side: usize, child: Link) -> Link {
        self.nodes[link].children[side] = child;
        let node = self.nodes[link];
        for (kind, &align) in self.aligns.iter().enumerate() {
            let most = node
                .children
                .map(|child| self.most(child, kind))
                .into_iter()
                .fold(node.room(align), usize::max);
            self.most[link * self.aligns.len() + kind] = most;
        }
        link
    }

    /// The nodes under `link` that lie below `address`, and the others.
    fn split(&mut self, link: Link, address: usize) -> [Link; 2] {
        if link == NONE {
            return [NONE; 2];
        }
        let inner = usize::from(self.nodes[link].address < address);
        let mut parts = self.split(self.nodes[link].children[inner], address);
        parts[1 - inner] = self.attach(link, inner, parts[1 - inner]);
        parts
    }

    fn join(&mut self, low: Link, high: Link) -> Link {
        if low == NONE || high == NONE {
            low.max(high)
        } else if self.nodes[low].priority > self.nodes[high].priority {
            let inner = self.join(self.nodes[low].children[1], high);
            self.attach(low, 1, inner)
        } else {
            let inner = self.join(low, self.nodes[high].children[0]);
            self.attach(high, 0, inner)
        }
    }

    /// The tree under `link`, with the `new` node in place of any at `address`.
    fn replaced(&mut self, link: Link, address: usize, new: Link) -> Link {
        let node = self.nodes[link];
        if link == NONE {
            new
        } else if new != NONE && self.nodes[new].priority > node.priority {
            let [low, high] = self.split(link, address);
            self.attach(new, 0, low);
            self.attach(new, 1, high)
        } else if node.address == address {
            self.unused.push(link);
            let rest = self.join(node.children[0], node.children[1]);
            self.replaced(rest, address, new)
        } else {
            let side = usize::from(node.address < address);
            let child = self.replaced(node.children[side], address, new);
            self.attach(link, side, child)
        }
    }

    /// Adds `block` in place of any at its address, if it is free and can be chosen.
    pub fn insert(&mut self, block: Block) {
        if !block.is_free || block.header_size + block.size < Heap::LEAST_CHOSEN {
            return;
        }
        let link = self.unused.pop().unwrap_or(self.nodes.len());
        if link == self.nodes.len() {
            self.nodes.push(Node::default());
            self.most.resize(self.nodes.len() * self.aligns.len(), 0);
        }
        // A block at the same address gets the same priority, so the search meets that one first.
        let (address, priority) = (block.address, self.random.hash_one(block.address));
        self.nodes[link] = Node {
            address,
            end: address + block.size,
            header: block.header_size,
            priority,
            children: [NONE; 2],
        };
        let new = self.attach(link, 0, NONE);
        self.root = self.replaced(self.root, address, new);
    }

    pub fn remove(&mut self, address: usize) {
        self.root = self.replaced(self.root, address, NONE);
    }

    fn first_under(&self, link: Link, kind: usize, size: usize, after: usize) -> Option<usize> {
        let node = Some(&self.nodes[link]).filter(|_| self.most(link, kind) >= size)?;
        let own = || (node.room(self.aligns[kind]) >= size).then_some(node.address);
        let not_higher =
            (node.end > after).then(|| self.first_under(node.children[0], kind, size, after).or_else(own));
        not_higher.flatten().or_else(|| self.first_under(node.children[1], kind, size, after))
    }

    /// The lowest that holds `size` bytes, header included, at `align`, and ends `after` an address; or else just the lowest.
    pub fn find(&self, size: usize, align: usize, after: usize) -> Option<usize> {
        let kind =
            self.aligns.iter().position(|&known| known >= align).expect("the trace has that alignment");
        self.first_under(self.root, kind, size, after).or_else(|| self.first_under(self.root, kind, size, 0))
    }
}
