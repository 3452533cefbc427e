//! The programs that the allocator is tuned on.

use super::Program;
use crate::rng::Rng;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::hint::black_box;
use std::sync::mpsc::sync_channel;
use std::thread;

pub const ALL: &[Program] = &[
    ("json", json_round_trips, 20_000),
    ("regex", compile_patterns, 1500),
    ("syn", parse_rust, 150),
    ("index", word_index, 600_000),
    ("trees", box_trees, 17),
    ("churn", |n| churn(1, 1000, n), 12_000_000),
    ("churn-medium", |n| churn(2, 60_000, n), 4_000_000),
    ("buffers", grow_buffers, 150),
    ("churn-2-threads", |n| in_threads(2, |t| churn(t, 1000, n)), 10_000_000),
    ("churn-32-threads", |n| in_threads(32, |t| churn(t, 8000, n)), 500_000),
    ("producer-consumer", hand_over, 5_000_000),
    ("short-threads", inherit_blocks, 600),
];

/// The same number of steps in all, over as many threads as its scale says.
pub const THREADS: Program =
    ("threads", |count| in_threads(count as u64, |seed| churn(seed, 1000, 16_000_000 / count)), 2);
/// For the suite `recording`.
pub const FOUR_THREADS: Program = ("churn-4-threads", |n| in_threads(4, |t| churn(t, 1000, n)), 1_000_000);

fn in_threads(count: u64, work: impl Fn(u64) -> u64 + Sync) -> u64 {
    let work = &work;
    thread::scope(|s| {
        (0..count)
            .map(|t| s.spawn(move || work(t)))
            .collect::<Vec<_>>()
            .into_iter()
            .map(|h| h.join().unwrap())
            .sum()
    })
}

fn block(size: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(size);
    bytes.push(size as u8);
    black_box(bytes)
}

fn json_round_trips(records: usize) -> u64 {
    let mut rng = Rng(1);
    let mut record = |id| {
        let tags: Vec<_> = (0..rng.below(8)).map(|_| rng.text(12)).collect();
        json!({"id": id, "name": rng.text(20), "tags": tags, "at": {"x": rng.below(999), "note": rng.text(200)}})
    };
    let mut text = Value::Array((0..records).map(&mut record).collect()).to_string();
    for _ in 0..8 {
        text = serde_json::from_str::<Value>(&text).unwrap().to_string();
    }
    text.len() as u64
}

fn compile_patterns(count: usize) -> u64 {
    let mut rng = Rng(2);
    let mut kept = Vec::new();
    let mut matches = 0;
    for _ in 0..count {
        let pattern = format!(
            r"(?i)({}|{})+[a-f]{{1,{}}}\d*(?P<tail>{})?",
            rng.text(3),
            rng.text(6),
            2 + rng.below(9),
            rng.text(5)
        );
        let regex = regex::Regex::new(&pattern).unwrap();
        matches += regex.captures_iter(&rng.text(400)).count() as u64;
        kept.push(regex);
        if kept.len() > count / 8 {
            kept.swap_remove(rng.below(kept.len()));
        }
    }
    matches
}

fn parse_rust(times: usize) -> u64 {
    let sources = [include_str!("../fixed.rs"), include_str!("../trace.rs")];
    let files: Vec<_> = (0..times).map(|i| syn::parse_file(sources[i % 2]).unwrap()).collect();
    files.iter().map(|file| black_box(file).items.len() as u64).sum()
}

fn word_index(words: usize) -> u64 {
    let mut rng = Rng(3);
    let mut index = BTreeMap::<String, Vec<u32>>::new();
    for position in 0..words {
        index.entry(rng.text(7)).or_default().push(position as u32);
        if position % 3 == 0 {
            index.remove(&rng.text(4));
        }
    }
    index.values().map(|positions| positions.len() as u64).sum()
}

fn box_trees(depth: usize) -> u64 {
    struct Node(Option<(Box<Node>, Box<Node>)>);
    fn grow(depth: usize) -> Box<Node> {
        Box::new(Node((depth > 0).then(|| (grow(depth - 1), grow(depth - 1)))))
    }
    fn count(node: &Node) -> u64 {
        1 + node.0.as_ref().map_or(0, |(left, right)| count(left) + count(right))
    }
    let long_lived = grow(depth + 2);
    let short_lived = (4..=depth)
        .step_by(4)
        .flat_map(|d| (0..16 << (depth - d)).map(move |_| count(black_box(grow(d)).as_ref())));
    short_lived.sum::<u64>() + count(&long_lived)
}

fn churn(seed: u64, max_size: usize, steps: usize) -> u64 {
    let mut rng = Rng(seed);
    let mut live: Vec<_> = (0..2000).map(|_| block(rng.size(max_size))).collect();
    (0..steps)
        .map(|_| u64::from(std::mem::replace(&mut live[rng.below(2000)], block(rng.size(max_size)))[0]))
        .sum()
}

fn grow_buffers(rounds: usize) -> u64 {
    let mut rng = Rng(4);
    let mut live = vec![Vec::new(); 8];
    let mut round = |_| {
        let mut buffer = Vec::new();
        (0..rng.below(4000)).for_each(|i| buffer.extend_from_slice(&[i as u8; 4096]));
        let mut zeroed = black_box(vec![0u8; 1 + rng.below(4 << 20)]);
        zeroed.iter_mut().step_by(65536).for_each(|b| *b += 1);
        std::mem::replace(&mut live[rng.below(8)], black_box(buffer)).len() as u64
            + u64::from(black_box(zeroed)[0])
    };
    (0..rounds).map(&mut round).sum()
}

fn hand_over(messages: usize) -> u64 {
    let (send, receive) = sync_channel::<Vec<Vec<u8>>>(32);
    let consumer = thread::spawn(move || receive.iter().flatten().map(|m| u64::from(m[0])).sum());
    let mut rng = Rng(5);
    (0..messages / 1000).for_each(|_| send.send((0..1000).map(|_| block(rng.size(600))).collect()).unwrap());
    drop(send);
    consumer.join().unwrap()
}

/// Each thread replaces part of what the threads before it allocated, then exits.
fn inherit_blocks(generations: usize) -> u64 {
    in_threads(2, |lane| {
        let mut live: Vec<_> = (0..20_000).map(|_| block(64)).collect();
        for generation in 0..generations as u64 {
            let mut rng = Rng(generation * 2 + lane);
            let replace = move || {
                (0..5000).for_each(|_| live[rng.below(20_000)] = block(rng.size(1000)));
                live
            };
            live = thread::spawn(replace).join().unwrap();
        }
        live.iter().map(|b| u64::from(b[0])).sum()
    })
}
