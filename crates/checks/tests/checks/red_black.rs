//! The red-black tree by itself, against a sorted list.

use crate::tree::Side::{Left, Right};
use crate::tree::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::collections::BTreeSet;

/// A child's place, or none for the root's.
type Slot = Option<(u8, Side)>;

#[derive(Clone, Copy, Default)]
struct Links {
    children: [Option<u8>; 2],
    slot: Slot,
    red: bool,
}

/// Four nodes share each key.
#[derive(Clone)]
struct Table {
    root: Option<u8>,
    nodes: [Links; 256],
}

impl Table {
    fn of(nodes: impl IntoIterator<Item = u8>) -> Self {
        let mut table = Table { root: None, nodes: [Links::default(); 256] };
        nodes.into_iter().for_each(|node| insert(&mut table, None, node));
        table
    }
}

impl Storage for Table {
    type Node = u8;
    type Slot = Slot;
    type Key = u8;
    fn key(&self, node: u8) -> u8 {
        node % 64
    }
    fn below(node: u8, side: Side) -> Slot {
        Some((node, side))
    }
    fn owner(&self, slot: Slot) -> Option<u8> {
        slot.map(|(owner, _)| owner)
    }
    fn side(slot: Slot) -> Side {
        slot.unwrap().1
    }
    fn get(&self, slot: Slot) -> Option<u8> {
        slot.map_or(self.root, |(owner, side)| self.nodes[owner as usize].children[side as usize])
    }
    fn slot_of(&self, node: u8) -> Slot {
        self.nodes[node as usize].slot
    }
    fn hang(&mut self, slot: Slot, node: Option<u8>) {
        match slot {
            Some((owner, side)) => self.nodes[owner as usize].children[side as usize] = node,
            None => self.root = node,
        }
        node.inspect(|&node| self.nodes[node as usize].slot = slot);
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
    fn agrees_with_a_sorted_list(steps in prop::collection::vec(any::<(u8, u8)>(), 0..800)) {
        let (mut table, mut model) = (Table::of([]), Vec::new());
        let drain: Vec<_> = steps.iter().map(|&(node, probe)| (node, probe, false)).collect();
        for (node, probe, may_add) in steps.iter().map(|&(node, probe)| (node, probe, true)).chain(drain) {
            if model.contains(&node) {
                model.retain(|&other| other != node);
                remove(&mut table, node);
            } else if may_add {
                model.insert(model.partition_point(|other| other % 64 < node % 64), node);
                insert(&mut table, None, node);
            }
            let mut seen = BTreeSet::new();
            prop_assert_eq!(verify(&table, None, &mut |node| seen.insert(node)), Ok(()));
            prop_assert_eq!(seen.len(), model.len());
            let in_order = std::iter::successors(outermost(&table, None, Left), |&node| next(&table, node));
            prop_assert_eq!(&in_order.collect::<Vec<_>>(), &model);
            let first = model.iter().copied().find(|node| node % 64 >= probe % 66);
            prop_assert_eq!(lower_bound(&table, None, probe % 66), first);
            prop_assert_eq!(outermost(&table, None, Right), model.last().copied());
        }
        prop_assert_eq!(table.root, None);
    }
}

#[test]
fn verify_sees_each_broken_rule() {
    // Black 1 at the root; black 0 and 3 below it; red 2 and 4 below 3.
    let sound = Table::of(0..5);
    assert_eq!(verify(&sound, None, &mut |_| true), Ok(()));
    let breaks: [fn(&mut Table); 6] = [
        |t| t.nodes[1].red = true,
        |t| (t.nodes[0].red, t.nodes[3].red) = (true, true),
        |t| t.nodes[2].red = false,
        |t| t.nodes[3].children.swap(0, 1),
        |t| t.nodes[4].slot = Some((1, Right)),
        |t| t.nodes[4].children[1] = Some(1),
    ];
    for (number, damage) in breaks.iter().enumerate() {
        let mut table = sound.clone();
        damage(&mut table);
        assert!(verify(&table, None, &mut |_| true).is_err(), "damage {number} passed");
    }
    assert_eq!(verify(&sound, None, &mut |node| node != 4), Err(Some(3)));
}
