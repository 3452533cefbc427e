//! Ordinary programs on `alloc`'s collections, by which allocators are compared on a Cortex-M3 and under Node.
#![no_std]

extern crate alloc;

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::string::String;
use alloc::vec::Vec;
use core::hint::black_box;

/// A program that fits a heap of `heap` bytes, of which it keeps up to about half in use. It gives a checksum.
pub type Workload = fn(rng: &mut Rng, heap: usize, steps: usize) -> usize;

pub const ALL: [(&str, Workload); 5] =
    [("strings", strings), ("map", map), ("trees", trees), ("buffers", buffers), ("messages", messages)];

/// A linear congruential generator: every workload is a function of its seed.
pub struct Rng(pub u32);

impl Rng {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        ((u64::from(self.0) * bound as u64) >> 32) as usize
    }

    /// From 1 to `most`, small numbers likelier.
    pub fn skewed(&mut self, most: usize) -> usize {
        let cap = 1 + self.below(most);
        1 + self.below(cap)
    }

    fn word(&mut self) -> &'static str {
        let start = self.below(12);
        &"abcdefghijklmnopqrstuvwxyz"[start..start + self.skewed(14)]
    }
}

/// A shell's history: lines are built word by word, split again, and kept for a while.
fn strings(rng: &mut Rng, heap: usize, steps: usize) -> usize {
    let (mut history, mut sum): (VecDeque<Vec<String>>, usize) = (VecDeque::new(), 0);
    for _ in 0..steps {
        let mut line = String::new();
        for _ in 0..rng.skewed(12) {
            line.push_str(rng.word());
            line.push(' ');
        }
        let words: Vec<String> = black_box(&line).split_ascii_whitespace().map(String::from).collect();
        sum += black_box(words.join("/")).len();
        if history.len() > heap / 640 {
            history.swap_remove_front(rng.below(history.len()));
        }
        history.push_back(words);
    }
    sum
}

/// A table of settings, whose entries come, grow and go.
fn map(rng: &mut Rng, heap: usize, steps: usize) -> usize {
    let mut table: BTreeMap<u32, String> = BTreeMap::new();
    for _ in 0..steps * 8 {
        let key = rng.below(heap / 110) as u32;
        match rng.below(8) {
            0..3 => _ = table.remove(&key),
            3..6 => _ = table.insert(key, rng.word().repeat(rng.skewed(5))),
            _ => table.entry(key).or_default().push_str(rng.word()),
        }
    }
    black_box(&table).values().map(String::len).sum()
}

enum Expression {
    Number(u32),
    Name(String),
    Sum(Box<Expression>, Box<Expression>),
    Call(Vec<Expression>),
}

impl Expression {
    fn random(rng: &mut Rng, nodes: usize) -> Self {
        match (nodes, rng.below(4)) {
            (..=1, 0) => Self::Name(rng.word().into()),
            (..=1, number) => Self::Number(number as u32),
            (4.., 0) => Self::Call((0..3).map(|_| Self::random(rng, nodes / 3)).collect()),
            _ => {
                let left = rng.below(nodes);
                Self::Sum(Box::new(Self::random(rng, left)), Box::new(Self::random(rng, nodes - 1 - left)))
            }
        }
    }

    fn value(&self) -> usize {
        match self {
            Self::Number(number) => *number as usize,
            Self::Name(name) => name.len(),
            Self::Sum(left, right) => left.value() + right.value(),
            Self::Call(arguments) => arguments.iter().map(Self::value).sum(),
        }
    }
}

/// An interpreter: boxed trees are built and evaluated, and some replace older ones.
fn trees(rng: &mut Rng, heap: usize, steps: usize) -> usize {
    let mut rules: Vec<Expression> = (0..heap / 1024).map(|_| Expression::Number(0)).collect();
    let mut sum = 0;
    for _ in 0..steps {
        let nodes = rng.skewed(24);
        let expression = black_box(Expression::random(rng, nodes));
        sum += expression.value();
        if let Some(rule) = rules.get_mut(rng.below(heap / 512)) {
            *rule = expression;
        }
    }
    sum
}

/// A network stack: packets of up to a quarter of the heap, or 16 KiB, arrive in pieces and wait in a queue.
fn buffers(rng: &mut Rng, heap: usize, steps: usize) -> usize {
    let (mut queue, mut queued, mut sum): (VecDeque<Vec<u8>>, usize, usize) = (VecDeque::new(), 0, 0);
    for _ in 0..steps * 4 {
        let most = (heap / 4).min(16 << 10) >> rng.below(7);
        let len = rng.skewed(most);
        while queued + len > heap / 3 {
            queued -=
                queue.swap_remove_front(rng.below(queue.len().min(4))).map_or(0, |packet| packet.capacity());
        }
        let mut packet: Vec<u8> = Vec::with_capacity(if rng.below(4) == 0 { len / 2 } else { len });
        packet.push(len as u8);
        packet.reserve_exact(len - 1);
        (queued, sum) = (queued + packet.capacity(), sum + len);
        queue.push_back(black_box(packet));
    }
    sum
}

struct Message {
    topic: String,
    readings: Vec<u32>,
}

/// Telemetry: boxed messages collect readings under their topics, and are then encoded and sent in a batch.
fn messages(rng: &mut Rng, heap: usize, steps: usize) -> usize {
    let (mut open, mut sum): (BTreeMap<u16, Box<Message>>, usize) = (BTreeMap::new(), 0);
    for _ in 0..steps * 8 {
        let channel = rng.below(heap / 256) as u16;
        let new = || Box::new(Message { topic: [rng.word(), rng.word()].join("/"), readings: Vec::new() });
        let message = open.entry(channel).or_insert_with(new);
        (0..rng.skewed(8)).for_each(|reading| message.readings.push(reading as u32));
        if message.readings.len() > 12 || rng.below(6) == 0 {
            let mut frame: Vec<u8> = message.topic.clone().into_bytes();
            message.readings.iter().for_each(|reading| frame.extend_from_slice(&reading.to_le_bytes()));
            sum += black_box(frame).len();
            open.remove(&channel);
        }
    }
    sum
}
