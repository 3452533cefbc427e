//! The red-black tree by itself, against `BTreeSet`.

use crate::tree::Side::{Left, Right};
use crate::tree::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::collections::BTreeSet;

#[derive(Clone, Copy, Default)]
struct Links {
    children: [Option<u8>; 2],
    parent: Option<u8>,
    red: bool,
}

/// Each node is its own key.
#[derive(Clone)]
struct Table {
    root: Option<u8>,
    nodes: [Links; 256],
}

impl Table {
    fn of(keys: impl IntoIterator<Item = u8>) -> Self {
        let mut table = Table { root: None, nodes: [Links::default(); 256] };
        keys.into_iter().for_each(|key| insert(&mut table, key));
        table
    }
}

impl Storage for Table {
    type Node = u8;
    type Key = u8;
    fn root(&self) -> Option<u8> {
        self.root
    }
    fn set_root(&mut self, root: Option<u8>) {
        self.root = root;
    }
    fn key(&self, node: u8) -> u8 {
        node
    }
    fn child(&self, node: u8, side: Side) -> Option<u8> {
        self.nodes[node as usize].children[side as usize]
    }
    fn set_child(&mut self, node: u8, side: Side, child: Option<u8>) {
        self.nodes[node as usize].children[side as usize] = child;
    }
    fn parent(&self, node: u8) -> Option<u8> {
        self.nodes[node as usize].parent
    }
    fn set_parent(&mut self, node: u8, parent: Option<u8>) {
        self.nodes[node as usize].parent = parent;
    }
    fn is_red(&self, node: u8) -> bool {
        self.nodes[node as usize].red
    }
    fn set_red(&mut self, node: u8, red: bool) {
        self.nodes[node as usize].red = red;
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn agrees_with_btree_set(steps in prop::collection::vec(any::<(u8, u8)>(), 0..800)) {
        let (mut table, mut model) = (Table::of([]), BTreeSet::new());
        let drain: Vec<_> = steps.iter().map(|&(key, probe)| (key, probe, false)).collect();
        for (key, probe, may_add) in steps.iter().map(|&(key, probe)| (key, probe, true)).chain(drain) {
            if model.remove(&key) {
                remove(&mut table, key);
            } else if may_add {
                model.insert(key);
                insert(&mut table, key);
            }
            let mut seen = BTreeSet::new();
            prop_assert_eq!(verify(&table, &mut |node| seen.insert(node)), Ok(()));
            prop_assert_eq!(&seen, &model);
            prop_assert_eq!(lower_bound(&table, probe), model.range(probe..).next().copied());
            prop_assert_eq!(outermost(&table, Left), model.first().copied());
            prop_assert_eq!(outermost(&table, Right), model.last().copied());
        }
        prop_assert_eq!(table.root, None);
    }
}

#[test]
fn verify_sees_each_broken_rule() {
    // Black 1 at the root; black 0 and 3 below it; red 2 and 4 below 3.
    let sound = Table::of(0..5);
    assert_eq!(verify(&sound, &mut |_| true), Ok(()));
    let breaks: [fn(&mut Table); 6] = [
        |t| t.nodes[1].red = true,
        |t| (t.nodes[0].red, t.nodes[3].red) = (true, true),
        |t| t.nodes[2].red = false,
        |t| t.nodes[3].children.swap(0, 1),
        |t| t.nodes[4].parent = Some(1),
        |t| t.nodes[4].children[1] = Some(1),
    ];
    for (number, damage) in breaks.iter().enumerate() {
        let mut table = sound.clone();
        damage(&mut table);
        assert!(verify(&table, &mut |_| true).is_err(), "damage {number} passed");
    }
    assert_eq!(verify(&sound, &mut |node| node != 4), Err(Some(3)));
}
