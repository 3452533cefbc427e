//! A heap's statistics.

use super::bookmark::Bookmarks;
use super::steps::{Stride, Walk};
use crate::heap::Heap;
use crate::heap::block::{HEADER, MIN_INDEXED, OVERHEAD};
use crate::heap::segment::{BLOCKS_IN_A_STEP, Segment};
use crate::support::block_info::Block;
use crate::support::config::HAS_INTERRUPTS;
use crate::support::stats::Stats;

impl Heap {
    /// [`Stats::used_bytes`] alone. O(1).
    #[must_use]
    pub fn used_bytes(&self) -> usize {
        self.usage.now()
    }

    /// [`Stats::free_bytes`] alone. O(1).
    #[must_use]
    pub fn free_bytes(&self) -> usize {
        self.usage.free()
    }

    /// [`Stats::peak_used_bytes`] alone. O(1).
    #[must_use]
    pub fn peak_used_bytes(&self) -> usize {
        self.usage.peak()
    }

    /// [`Stats::largest_free_block`] alone. O(log n).
    #[must_use]
    pub fn largest_free_block(&self) -> usize {
        self.home.largest().map_or(0, |free| free.size() - OVERHEAD)
    }

    /// How the memory is spent. O(blocks): it counts here, so that allocating need not. If the blocks do not add up,
    /// [`Stats::damage`] tells why.
    #[must_use]
    pub fn stats(&self) -> Stats {
        let (mut count, mut bookmarks) = (Count::default(), Bookmarks::NONE);
        while !count.step(self, &mut bookmarks, true) {}
        Stats { damage: count.suspects_damage.then(|| self.check().err()).flatten(), ..count.stats }
    }
}

/// [`Heap::stats`], in steps.
#[derive(Default)]
pub(crate) struct Count {
    walk: Walk,
    pub(crate) stats: Stats,
    /// If so, the bytes are those of the last step, and the walk only tells how many of the blocks are used.
    pub(crate) has_changed: bool,
    pub(crate) suspects_damage: bool,
}

impl Count {
    /// Tells whether it was the last. `is_unchanged` tells the truth of the heap since the last.
    pub(crate) fn step(&mut self, heap: &Heap, bookmarks: &mut Bookmarks, is_unchanged: bool) -> bool {
        self.has_changed |= !is_unchanged;
        let mut has_seen_any = false;
        let stride = self.walk.step(heap, bookmarks, (is_unchanged, BLOCKS_IN_A_STEP), |place| {
            self.stats.count_heap_block(place.block());
            has_seen_any = true;
            true
        });
        self.suspects_damage |=
            self.walk.bad_footer.is_some() || matches!(stride, Stride::BadRecord(_) | Stride::BadHeader(..));
        // On a device, the totals get a hold to themselves.
        let is_last =
            matches!(stride, Stride::Finished | Stride::BadRecord(_)) && !(HAS_INTERRUPTS && has_seen_any);
        if is_last {
            self.add_totals(heap);
        }
        is_last
    }

    fn add_totals(&mut self, heap: &Heap) {
        let (stats, used, free) = (&mut self.stats, heap.usage.now(), heap.usage.free());
        let add = |(total, blocks): (usize, usize), it: Segment| {
            (total + it.bytes().len(), blocks + it.blocks().len())
        };
        let (total, in_blocks) = Segment::sealed_chain(heap.first).fold((0, 0), add);
        if self.has_changed {
            let blocks = in_blocks.saturating_sub(used + free) / HEADER;
            let most_used = blocks.saturating_sub(usize::from(free > 0));
            stats.used_blocks =
                if used == 0 { 0 } else { stats.used_blocks.max(blocks / 2).max(1).min(most_used) };
            (stats.used_bytes, stats.free_bytes, stats.free_blocks) =
                (used, free, blocks - stats.used_blocks);
        }
        self.suspects_damage |= (stats.used_bytes, stats.free_bytes) != (used, free);
        (stats.total_bytes, stats.peak_used_bytes) = (total, heap.usage.peak());
        stats.overhead_bytes = total.saturating_sub(stats.used_bytes + stats.free_bytes);
    }
}

impl Stats {
    /// Counts a block of a fixed heap. A sliver serves no request.
    pub(crate) fn count_heap_block(&mut self, block: Block) {
        self.count(1, block.size, block.is_free);
        if block.is_free && block.size >= MIN_INDEXED - HEADER {
            self.largest_free_block = self.largest_free_block.max(block.size - (OVERHEAD - HEADER));
        }
    }
}
