//! A heap's statistics.

use crate::heap::Heap;
use crate::heap::block::{HEADER, MIN_INDEXED, OVERHEAD};
use crate::heap::segment::Segment;
use crate::support::block_info::Block;
use crate::support::stats::Stats;

impl Heap {
    /// [`Stats::used_bytes`] alone. O(1).
    #[must_use]
    pub fn used_bytes(&self) -> usize {
        self.usage.now()
    }

    /// [`Stats::peak_used_bytes`] alone. O(1).
    pub(crate) fn peak_used_bytes(&self) -> usize {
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
        let total_bytes = self.regions().map(|region| region.size).sum();
        let mut stats = Stats::of_empty(total_bytes, self.usage.peak());
        self.blocks().for_each(|block| stats.count_heap_block(block));
        let walked = stats.used_bytes + stats.free_bytes + (stats.used_blocks + stats.free_blocks) * HEADER;
        let add = |sum: usize, segment: Segment| segment.is_sealed().then(|| sum + segment.blocks().len());
        let has_seen_all = Segment::chain(self.first).try_fold(0, add) == Some(walked);
        if !has_seen_all || stats.used_bytes != self.usage.now() {
            stats.damage = self.check().err();
        }
        stats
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
