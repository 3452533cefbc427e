//! Why a request failed: the heap was full, or it was fragmented, and by which blocks.

use super::{Live, Replay, layout_of};
use crate::read::trace::{Kind, Operation};
use snugalloc::Block;
use snugalloc::inspect::count;
use std::collections::HashMap;

const FRAGMENTED: &str = "fragmented";

pub struct Diagnosis {
    /// `full` or `fragmented`.
    pub verdict: &'static str,
    pub reason: String,
    /// The block that was to be resized.
    pub resized: Option<Block>,
    /// The fewest blocks that keep enough free space apart, each with the place of the operation that made it.
    pub pins: Vec<(Block, usize)>,
    /// The offset at which the request came closest to fitting.
    pub closest: usize,
}

impl Replay<'_> {
    /// Why `operation` does not fit now; or nothing if it does.
    pub fn diagnose(&self, operation: Operation) -> Option<Diagnosis> {
        let room = layout_of(operation).and_then(|layout| self.heap.find(layout, self.fit));
        room.is_none().then(|| self.diagnose_failed(operation))
    }

    /// Why `operation` has just failed.
    pub fn diagnose_failed(&self, operation: Operation) -> Diagnosis {
        let own = self
            .live
            .get(operation.block as usize)
            .copied()
            .flatten()
            .filter(|_| operation.kind == Kind::Resize);
        let is_own = |block: &Block| own.is_some_and(|own| own.pointer.addr().get() == block.address);
        let (blocks, (verdict, reason)) =
            (self.heap.blocks().collect::<Vec<Block>>(), self.verdict(operation, own));
        let is_in_the_way = |block: &Block| !block.is_free && !is_own(block);
        let stretch =
            (verdict == FRAGMENTED).then(|| best_stretch(&blocks, operation, &is_in_the_way)).flatten();
        let makers: HashMap<usize, usize> = self
            .live
            .iter()
            .flatten()
            .map(|live| (live.pointer.addr().get(), live.operation as usize))
            .collect();
        let pins = stretch.into_iter().flatten().filter(|block| is_in_the_way(block));
        let largest = blocks.iter().filter(|block| block.is_free).max_by_key(|block| block.size);
        Diagnosis {
            verdict,
            reason,
            resized: blocks.iter().copied().find(is_own),
            pins: pins.filter_map(|block| Some((*block, *makers.get(&block.address)?))).collect(),
            closest: stretch.and_then(<[Block]>::first).or(largest).map_or(0, |block| block.offset),
        }
    }

    /// In one word, and in full.
    fn verdict(&self, operation: Operation, own: Option<Live>) -> (&'static str, String) {
        let (stats, size, align) = (self.heap.stats(), operation.size(), operation.align());
        let (free, holes, largest) = (stats.free_bytes, stats.free_blocks, stats.largest_free_block);
        let needed = size.saturating_sub(own.map_or(0, |own| own.layout.size()));
        if stats.total_bytes == 0 {
            ("full", format!("{} bytes are too few for a heap's own records", self.len))
        } else if free < needed.max(1) {
            (
                "full",
                format!("it needs {}, and only {free} of {} are free", count(needed, "more byte"), self.len),
            )
        } else if largest >= size.max(1) {
            let verdict = if holes > 1 { FRAGMENTED } else { "full" };
            (
                verdict,
                format!(
                    "{free} bytes are free, but no free block has {size} of them at an alignment of {align}"
                ),
            )
        } else if holes > 1 || (own.is_some() && largest > 0) {
            (
                FRAGMENTED,
                format!(
                    "{free} bytes are free, but in {}, of which the largest holds {largest}",
                    count(holes, "block")
                ),
            )
        } else {
            ("full", format!("the {free} free bytes are too few to be handed out"))
        }
    }
}

/// The neighbours that together have room for `request`, with the fewest blocks in the way, and then the fewest bytes.
fn best_stretch<'heap>(
    blocks: &'heap [Block],
    request: Operation,
    is_in_the_way: &dyn Fn(&Block) -> bool,
) -> Option<&'heap [Block]> {
    let has_room = |first: &Block, last: &Block| {
        first.address.next_multiple_of(request.align()) + request.size() <= last.address + last.size
    };
    let cost_of = |block: &Block| if is_in_the_way(block) { (1, block.size) } else { (0, 0) };
    let (mut best, mut first, mut cost) = (None::<((usize, usize), &[Block])>, 0, (0, 0));
    for (last, block) in blocks.iter().enumerate() {
        let begins_a_bank =
            last > 0 && blocks[last - 1].address + blocks[last - 1].size + block.header_size != block.address;
        if begins_a_bank {
            (first, cost) = (last, (0, 0));
        }
        cost = (cost.0 + cost_of(block).0, cost.1 + cost_of(block).1);
        while first <= last && has_room(&blocks[first], block) {
            if best.is_none_or(|(least, _)| cost < least) {
                best = Some((cost, &blocks[first..=last]));
            }
            cost = (cost.0 - cost_of(&blocks[first]).0, cost.1 - cost_of(&blocks[first]).1);
            first += 1;
        }
    }
    best.map(|(_, stretch)| stretch)
}
