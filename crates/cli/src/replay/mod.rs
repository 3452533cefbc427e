//! Playing a trace on the real allocator. It owns the heap that is played on, and touches `read`.

pub mod banks;
pub mod diagnosis;
pub mod film;
mod holes;
pub mod outcome;
pub mod runs;
pub mod search;

use crate::failure::Failure;
use crate::progress::Progress;
use crate::read::trace::{Kind, Operation, Trace};
use clap::ValueEnum;
use holes::Holes;
use memmap2::{MmapMut, MmapOptions};
use snugalloc::{Block, Fit, Heap};
use std::alloc::Layout;
use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::marker::PhantomData;
use std::ptr::NonNull;

pub const MAX_HEAP: u64 = 64 << 30;
/// The alignment of a `StaticHeap`.
const HEAP_ALIGN: usize = 16;
/// Every block has this alignment.
const BLOCK_ALIGN: usize = 8;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum FitName {
    Best,
    First,
    Next,
    Worst,
}

impl FitName {
    pub const ALL: [FitName; 4] = [FitName::Best, FitName::First, FitName::Next, FitName::Worst];

    /// As a flag has it.
    pub fn word(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

impl From<FitName> for Fit {
    fn from(name: FitName) -> Fit {
        match name {
            FitName::Best => Fit::Best,
            FitName::First => Fit::First,
            FitName::Next => Fit::Next,
            FitName::Worst => Fit::Worst,
        }
    }
}

/// Memory that one replay after another can use.
#[derive(Default)]
pub struct Arena(Option<MmapMut>);

impl Arena {
    fn bytes(&mut self, len: usize) -> Result<*mut u8, Failure> {
        let mapping = match self.0.take().filter(|mapping| mapping.len() >= len) {
            Some(mapping) => mapping,
            None => MmapOptions::new()
                .len(len)
                .no_reserve_swap()
                .map_anon()
                .map_err(|error| Failure::of("snug", format_args!("cannot map {len} bytes: {error}")))?,
        };
        Ok(self.0.insert(mapping).as_mut_ptr())
    }

    /// A start, if there is one, from which `trace` does not finish in `banks` of these sizes.
    ///
    /// Where the heap starts decides the padding of blocks that are aligned to more than it is, and a
    /// device's start is not known. Up to 16 starts are tried.
    pub fn failing_start(
        &mut self,
        trace: &Trace,
        banks: &[usize],
        fit: Fit,
        progress: &mut Progress,
    ) -> Result<Option<usize>, Failure> {
        for start in (0..trace.max_align.max(1)).step_by((trace.max_align / 16).max(HEAP_ALIGN)) {
            let mut replay = Replay::new(trace, self, banks, start, fit)?;
            while replay.advance(1 << 12) {
                progress.say(format_args!("trying a heap of {} bytes", replay.len));
            }
            if replay.next().is_some() {
                return Ok(Some(start));
            }
        }
        Ok(None)
    }
}

/// A block, and the operation that last made or resized it.
#[derive(Clone, Copy)]
struct Live {
    pointer: NonNull<u8>,
    layout: Layout,
    operation: u32,
}

pub struct Replay<'run> {
    pub trace: &'run Trace,
    /// The size of the heap, and that of each of its banks.
    pub len: usize,
    pub banks: Vec<usize>,
    heap: Heap,
    fit: Fit,
    /// They are kept only for a fit that goes by address.
    holes: Option<Holes>,
    live: Vec<Option<Live>>,
    done: usize,
    memory: PhantomData<&'run mut Arena>,
}

impl<'run> Replay<'run> {
    /// A heap with `banks` of these sizes, added in this order. Each begins `start` bytes past a multiple of every
    /// alignment in the trace.
    pub fn new(
        trace: &'run Trace,
        arena: &'run mut Arena,
        banks: &[usize],
        start: usize,
        fit: Fit,
    ) -> Result<Self, Failure> {
        let (mut heap, align) = (Heap::new(), trace.max_align.max(HEAP_ALIGN));
        // No bank touches the next.
        let room = |len: usize| (start + len + 1).next_multiple_of(align);
        let bytes = arena.bytes(align + banks.iter().copied().map(room).sum::<usize>())?;
        let mut offset = bytes.addr().wrapping_neg() % align;
        for &len in banks {
            // SAFETY: the region lies in the arena, which stays borrowed. One that is too small is left out.
            _ = unsafe { heap.add_region(bytes.add(offset + start), len) };
            offset += room(len);
        }
        let aligns =
            || trace.operations.iter().map(|it| it.align().max(BLOCK_ALIGN)).collect::<BTreeSet<usize>>();
        Ok(Replay {
            holes: goes_by_address(fit).then(|| Holes::of(&heap, aligns().into_iter().collect())),
            trace,
            len: banks.iter().sum(),
            banks: banks.to_vec(),
            heap,
            fit,
            live: vec![None; trace.most_blocks],
            done: 0,
            memory: PhantomData,
        })
    }

    /// Runs `work` with the heap left to find its own free blocks, as a program's does. It places them the same way.
    pub fn unaided<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let (stale, result) = (self.holes.take(), work(self));
        self.holes = stale.map(|stale| Holes::of(&self.heap, stale.aligns));
        result
    }

    pub fn heap(&self) -> &Heap {
        &self.heap
    }

    /// The number of operations played.
    pub fn done(&self) -> usize {
        self.done
    }

    pub fn next(&self) -> Option<Operation> {
        self.trace.operations.get(self.done).copied()
    }

    /// Plays the next operation, unless there is none or memory has run out.
    #[inline]
    pub fn step(&mut self) -> bool {
        self.next().and_then(|operation| self.play(operation)).map(|()| self.done += 1).is_some()
    }

    #[inline]
    fn play(&mut self, operation: Operation) -> Option<()> {
        if operation.kind == Kind::Failed {
            return Some(());
        }
        if self.holes.is_some() { self.play_with_holes(operation) } else { self.call(operation, None) }
    }

    /// Makes the call of `operation`. The free block, if it takes one, is the one that `find` gives, if there is that.
    #[inline(always)]
    fn call(
        &mut self,
        operation: Operation,
        find: Option<&dyn Fn(usize, usize) -> Option<usize>>,
    ) -> Option<()> {
        let (place, layout) = (&mut self.live[operation.block as usize], layout_of(operation)?);
        // SAFETY: a block in `live` is live, and has the layout beside it. `find` searches the heap's free blocks.
        let pointer = unsafe {
            match (*place, self.fit, find) {
                (Some(old), ..) if operation.kind == Kind::Free => {
                    self.heap.deallocate(old.pointer, old.layout);
                    *place = None;
                    return Some(());
                }
                (old, fit, Some(find)) => {
                    self.heap.place_by(old.map(|it| (it.pointer, it.layout.size())), layout, fit, find)
                }
                (None, Fit::Best, _) => self.heap.allocate(layout),
                (None, fit, _) => self.heap.allocate_with(layout, fit),
                (Some(old), fit, _) => self.heap.reallocate_with(old.pointer, old.layout, layout.size(), fit),
            }
        };
        *place = Some(Live { pointer: pointer.ok()?, layout, operation: self.done as u32 });
        Some(())
    }

    #[inline(never)]
    fn play_with_holes(&mut self, operation: Operation) -> Option<()> {
        let (mut holes, chosen, before) = (self.holes.take()?, Cell::new(None), self.blocks_near(operation));
        let find = |size: usize, after: usize| {
            holes.find(size, operation.align(), after).inspect(|&it| chosen.set(Some(it)))
        };
        let outcome = self.call(operation, Some(&find));
        if outcome.is_some() {
            let gone =
                before.iter().filter(|block| block.is_free).map(|block| block.address).chain(chosen.get());
            gone.for_each(|address| holes.remove(address));
            self.changed(operation, &before).into_iter().flatten().for_each(|block| holes.insert(block));
        }
        self.holes = Some(holes);
        outcome
    }

    /// Plays `count` operations, and tells whether it could.
    pub fn advance(&mut self, count: usize) -> bool {
        (0..count).all(|_| self.step())
    }

    /// Plays on to the end, or until memory runs out.
    pub fn finish(&mut self) {
        self.advance(usize::MAX);
    }

    /// For each live block, the place of the operation that last made or resized it. The largest comes first.
    pub fn live(&self) -> Vec<usize> {
        let mut places: Vec<usize> = self.live.iter().flatten().map(|live| live.operation as usize).collect();
        places.sort_unstable_by_key(|&place| (Reverse(self.trace.operations[place].size()), place));
        places
    }

    /// The live block that `operation` is about, and the free blocks that touch it.
    pub fn neighbourhood(&self, operation: Operation) -> Option<(usize, Vec<Block>)> {
        let live = self.live.get(operation.block as usize)?.filter(|_| operation.kind != Kind::Failed)?;
        let address = live.pointer.addr().get();
        // SAFETY: the block is live.
        let blocks = unsafe { self.heap.blocks_around(address) };
        Some((
            address,
            blocks.take(3).take_while(|block| block.is_free || block.address == address).collect(),
        ))
    }

    fn blocks_near(&self, operation: Operation) -> Vec<Block> {
        self.neighbourhood(operation).map(|(_, blocks)| blocks).unwrap_or_default()
    }

    /// The stretches of blocks that `operation`, which has just been played, may have changed. Those near it `before` that
    /// were these.
    fn changed(&self, operation: Operation, before: &[Block]) -> [Vec<Block>; 2] {
        let old = before.first().zip(before.last()).map(|(first, last)| {
            // SAFETY: a used block or nothing came before the first, so a block still starts there.
            let blocks = unsafe { self.heap.blocks_around(first.address) };
            blocks.take_while(|block| block.address <= last.address + last.size).collect()
        });
        [old.unwrap_or_default(), self.blocks_near(operation)]
    }

    /// Plays the next operation, and gives the stretches of blocks that it may have changed, as they are now.
    pub fn step_and_look(&mut self) -> Option<[Vec<Block>; 2]> {
        let operation = self.next()?;
        let before = self.blocks_near(operation);
        self.step().then(|| self.changed(operation, &before))
    }
}

/// Whether the heap scans all of its free blocks for each request by this `fit`.
pub fn goes_by_address(fit: Fit) -> bool {
    matches!(fit, Fit::First | Fit::Next)
}

fn layout_of(operation: Operation) -> Option<Layout> {
    Layout::from_size_align(operation.size(), operation.align()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::read::input::Input;
    use crate::read::trace::Capture;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    proptest! {
        #![proptest_config(Config { cases: 60, rng_seed: RngSeed::Fixed(29), failure_persistence: None, ..Config::default() })]

        #[test]
        fn the_index_of_holes_chooses_as_the_heap_does(
            calls in prop::collection::vec((0..80_usize, 0..10_u32, any::<usize>(), 0..16_usize), 1..800),
            banks in prop::collection::vec(200..9000_usize, 1..4),
        ) {
            let (mut text, mut is_live) = (String::from("a 99 0 1\n"), [false; 80]);
            for (slot, bits, random, kind) in calls {
                let size = random % (1 << bits);
                text += &match std::mem::replace(&mut is_live[slot], true) {
                    false => format!("a {slot} {size} {}\n", [16, 64, 256, 1].get(kind).unwrap_or(&8)),
                    true if kind < 6 => format!("r {slot} {size}\n"),
                    true => (format!("f {slot}\n"), is_live[slot] = false).0,
                };
            }
            let capture = Capture::read(Input::new("t".into(), Box::new(std::io::Cursor::new(text))).unwrap()).unwrap();
            for fit in [Fit::First, Fit::Next] {
                let (one, other) = (&mut Arena::default(), &mut Arena::default());
                let [mut aided, mut alone] = [one, other].map(|it| Replay::new(&capture.runs[0], it, &banks, 16, fit).unwrap());
                alone.holes = None;
                let shape = |it: &Replay<'_>| it.heap.blocks().map(|it| (it.offset, it.size, it.is_free)).collect::<Vec<_>>();
                while aided.step() {
                    prop_assert!(alone.step() && aided.holes.is_some());
                    prop_assert_eq!(shape(&aided), shape(&alone));
                }
                prop_assert!(!alone.step());
            }
        }
    }
}
