//! The history of a heap, as the page plays it: each block that ever was, with the steps that it lived.
//!
//! Every block is read from the real heap after the call that made it. Nothing here predicts one.

use crate::failure::tell;
use crate::progress::Progress;
use crate::read::trace::{Kind, Operation};
use crate::replay::Replay;
use crate::replay::outcome::Outcome;
use snugalloc::Block;
use snugalloc::inspect::Snapshot;
use std::collections::BTreeMap;
use std::ops::Range;

/// A page has at most this many operations.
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
    /// The operations that were played before step 0.
    pub before: usize,
    /// All operations of the replay, and the request that ended it if one did.
    pub played: usize,
    /// The step of the failure that matters most, or else of the peak.
    pub moment: usize,
}

/// Up to `most` of `count` operations. What led to the `moment` matters more than what came after.
fn part_around(moment: usize, count: usize, most: usize) -> Range<usize> {
    let end = (moment + most / 4).max(most).min(count);
    end.saturating_sub(most)..end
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
        Film {
            name,
            heap_size,
            lives,
            steps: vec![Step { operation: None, used, largest }],
            ..Film::default()
        }
    }

    pub fn of_snapshot(name: &str, snapshot: &Snapshot) -> Self {
        let stats = snapshot.stats();
        Self::opening(
            name.into(),
            stats.total_bytes,
            snapshot.blocks(),
            stats.used_bytes,
            stats.largest_free_block,
        )
    }

    /// `outcome` is that of the same replay.
    pub fn of_replay(replay: Replay<'_>, outcome: &Outcome<'_>) -> Self {
        let film = Self::of_part(replay, outcome, MAX_STEPS);
        if outcome.done > MAX_STEPS {
            let (count, moment) =
                (outcome.done, if outcome.shortage().is_some() { "failure" } else { "peak" });
            tell(format_args!(
                "snug: warning: the page shows {MAX_STEPS} of {count} operations, around the {moment}"
            ));
        }
        film
    }

    fn of_part(mut replay: Replay<'_>, outcome: &Outcome<'_>, most: usize) -> Self {
        let moment = 1 + outcome.shortage().map_or(outcome.trace.peak_place, |shortage| shortage.place);
        let part = part_around(moment, outcome.done, most);
        replay.advance(part.start);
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
        while replay.done() < part.end
            && let (Some(operation), Some(stretches)) = (replay.next(), replay.step_and_look())
        {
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
            if film.steps.len().is_multiple_of(1 << 14) {
                progress.say(format_args!("filming line {}", operation.line));
            }
        }
        // The request that ended the replay is a step too, in which nothing changes.
        let last = film.steps.last().map(|step| (step.used, step.largest));
        if let Some((failed, (used, largest))) = outcome.failed.as_ref().zip(last) {
            film.steps.push(Step { operation: Some(failed.operation), used, largest });
        }
        let played = outcome.done + usize::from(outcome.failed.is_some());
        Film { before: part.start, played, moment: moment - part.start, ..film }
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
    use crate::read::trace::Capture;
    use crate::replay::Arena;
    use snugalloc::Fit;

    #[test]
    fn every_step_shows_the_blocks_of_the_real_heap() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../samples/sensor.trace");
        let trace = &Capture::open(path.as_ref()).unwrap().runs[0];
        for (banks, fit, most) in [
            (&[6000][..], Fit::Best, 999),
            (&[2000, 900, 4000], Fit::Best, 999),
            (&[9000], Fit::Next, 40),
            (&[3000], Fit::First, 40),
        ] {
            let arena = &mut Arena::default();
            let outcome =
                Outcome::of(trace, Replay::new(trace, arena, banks, 0, fit).unwrap(), true).unwrap();
            let film = Film::of_part(Replay::new(trace, arena, banks, 0, fit).unwrap(), &outcome, most);
            let mut replay = Replay::new(trace, arena, banks, 0, fit).unwrap();
            assert!(
                replay.advance(film.before)
                    && film.steps.len() == 1 + most.min(outcome.done) + usize::from(outcome.failed.is_some())
            );
            for step in 0..film.steps.len() {
                let alive = film
                    .lives
                    .iter()
                    .filter(|life| life.born <= step && life.died.is_none_or(|died| step < died));
                let mut shown: Vec<Block> = alive.map(|life| life.block).collect();
                shown.sort_by_key(|block| block.offset);
                assert_eq!(shown, replay.heap().blocks().collect::<Vec<_>>(), "step {step}");
                replay.step();
            }
            match outcome.failed {
                Some(_) => assert_eq!((banks[0], film.moment), (3000, most + 1)),
                None => assert_eq!(film.steps[film.moment].operation.unwrap().line, trace.peak_line),
            }
        }
    }
}
