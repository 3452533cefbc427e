//! The history of a heap, as the page plays it: each block that ever was, with the steps that it lived.
//!
//! Every block is read from the real heap after the call that made it. Nothing here predicts one.

use crate::failure::tell;
use crate::progress::Progress;
use crate::read::trace::{Kind, Operation};
use crate::replay::Replay;
use snugalloc::Block;
use snugalloc::inspect::Snapshot;
use std::collections::BTreeMap;

/// A page has at most this many operations: the last ones.
const MAX_STEPS: usize = 1_000_000;

pub struct Life {
    pub block: Block,
    /// The first step in which it exists, and the first in which it no longer does.
    pub born: usize,
    pub died: Option<usize>,
    /// Whether it is the block that the operation of its first step made.
    pub is_subject: bool,
}

/// The heap after an operation. Step 0 has none.
pub struct Step {
    pub operation: Option<Operation>,
    pub used: usize,
    pub largest: usize,
}

#[derive(Default)]
pub struct Film {
    pub name: String,
    pub heap_size: usize,
    /// In order of birth.
    pub lives: Vec<Life>,
    pub steps: Vec<Step>,
    /// The step at which memory ran out, and why.
    pub failure: Option<(usize, String)>,
}

impl Film {
    fn opening(
        name: String,
        heap_size: usize,
        blocks: impl Iterator<Item = Block>,
        used: usize,
        largest: usize,
    ) -> Self {
        let lives = blocks.map(|block| Life { block, born: 0, died: None, is_subject: false }).collect();
        Film { name, heap_size, lives, steps: vec![Step { operation: None, used, largest }], failure: None }
    }

    pub fn of_snapshot(name: String, snapshot: &Snapshot) -> Self {
        let stats = snapshot.stats();
        Self::opening(name, stats.total_bytes, snapshot.blocks(), stats.used_bytes, stats.largest_free_block)
    }

    /// `steps` is the number of operations that the replay can play. Requests that failed when they were
    /// recorded are explained only if the heap `has_its_real_size`.
    pub fn of_replay(mut replay: Replay<'_>, steps: usize, has_its_real_size: bool) -> Self {
        if steps > MAX_STEPS {
            tell(format_args!(
                "snug: warning: the page shows only the last {MAX_STEPS} of {steps} operations"
            ));
            replay.advance(steps - MAX_STEPS);
        }
        let (heap, mut progress) = (replay.heap(), Progress::new());
        let mut film = Self::opening(
            replay.trace.name.clone(),
            replay.len,
            heap.blocks(),
            heap.used_bytes(),
            heap.largest_free_block(),
        );
        let mut living: BTreeMap<usize, usize> =
            film.lives.iter().enumerate().map(|(index, life)| (life.block.offset, index)).collect();
        while let (Some(operation), Some(stretches)) = (replay.next(), replay.step_and_look()) {
            let subject = replay
                .neighbourhood(operation)
                .filter(|_| operation.kind != Kind::Free)
                .map(|(address, _)| address);
            stretches
                .into_iter()
                .flatten()
                .for_each(|block| film.see(block, subject == Some(block.address), &mut living));
            let heap = replay.heap();
            film.steps.push(Step {
                operation: Some(operation),
                used: heap.used_bytes(),
                largest: heap.largest_free_block(),
            });
            if operation.kind == Kind::Failed && has_its_real_size && film.failure.is_none() {
                film.explain(&replay, operation);
            }
            if film.steps.len().is_multiple_of(1 << 14) {
                progress.say(format_args!("filming line {}", operation.line));
            }
        }
        replay.next().inspect(|&failed| film.explain(&replay, failed));
        film
    }

    fn explain(&mut self, replay: &Replay<'_>, failed: Operation) {
        self.failure = replay.diagnose(failed).map(|(verdict, reason)| {
            let text = format!(
                "Out of memory on line {}, {}. The heap was {verdict}: {reason}.",
                failed.line,
                failed.describe()
            );
            (self.steps.len() - 1, text)
        });
    }

    /// Notes that `block` exists in the step under way, in place of any others that it overlaps.
    fn see(&mut self, block: Block, is_subject: bool, living: &mut BTreeMap<usize, usize>) {
        let (now, end_of) = (self.steps.len(), |block: Block| block.offset + block.header_size + block.size);
        // A block that was resized within its rounding lives anew, because its slot may have changed.
        let is_known = |&index: &usize| {
            self.lives[index].block == block && (!is_subject || self.lives[index].born == now)
        };
        if living.get(&block.offset).is_some_and(is_known) {
            return;
        }
        while let Some((&offset, &index)) = living.range(..end_of(block)).next_back()
            && end_of(self.lives[index].block) > block.offset
        {
            self.lives[index].died = Some(now);
            living.remove(&offset);
        }
        living.insert(block.offset, self.lives.len());
        self.lives.push(Life { block, born: now, died: None, is_subject });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::read::trace::Trace;
    use crate::replay::Arena;
    use snugalloc::Fit;

    #[test]
    fn every_step_shows_the_blocks_of_the_real_heap() {
        let trace =
            Trace::open(concat!(env!("CARGO_MANIFEST_DIR"), "/../../samples/sensor.trace").as_ref()).unwrap();
        for (len, fit) in [(6000, Fit::Best), (9000, Fit::Next), (3000, Fit::First)] {
            let mut arena = Arena::default();
            let film = Film::of_replay(Replay::new(&trace, &mut arena, len, 0, fit).unwrap(), 0, true);
            let mut replay = Replay::new(&trace, &mut arena, len, 0, fit).unwrap();
            for step in 0..film.steps.len() {
                let alive = film
                    .lives
                    .iter()
                    .filter(|life| life.born <= step && life.died.is_none_or(|died| step < died));
                let mut shown: Vec<Block> = alive.map(|life| life.block).collect();
                shown.sort_by_key(|block| block.offset);
                assert_eq!(shown, replay.heap().blocks().collect::<Vec<_>>(), "step {step}");
                assert_eq!(replay.step(), step + 1 < film.steps.len());
            }
            assert_eq!(film.failure.is_none(), replay.next().is_none());
        }
    }
}
