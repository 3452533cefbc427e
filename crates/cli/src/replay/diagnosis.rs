//! Why a request failed: the heap was full, or it was fragmented.

use super::{Replay, layout_of};
use crate::read::trace::{Kind, Operation};

impl Replay<'_> {
    /// Why `operation` does not fit now, in one word and in full; or nothing if it does.
    pub fn diagnose(&self, operation: Operation) -> Option<(&'static str, String)> {
        if layout_of(operation).and_then(|layout| self.heap.find(layout, self.fit)).is_some() {
            return None;
        }
        let (stats, size, align) = (self.heap.stats(), operation.size(), operation.align());
        let (free, holes, largest) = (stats.free_bytes, stats.free_blocks, stats.largest_free_block);
        let own = self
            .live
            .get(operation.block as usize)
            .copied()
            .flatten()
            .filter(|_| operation.kind == Kind::Resize);
        let needed = size.saturating_sub(own.map_or(0, |own| own.layout.size()));
        Some(if stats.total_bytes == 0 {
            ("full", format!("{} bytes are too few for a heap's own records", self.len))
        } else if free < needed.max(1) {
            ("full", format!("it needs {needed} more bytes, and only {free} of {} are free", self.len))
        } else if largest >= size.max(1) {
            let verdict = if holes > 1 { "fragmented" } else { "full" };
            (
                verdict,
                format!(
                    "{free} bytes are free, but no free block has {size} of them at an alignment of {align}"
                ),
            )
        } else if holes > 1 || (own.is_some() && largest > 0) {
            (
                "fragmented",
                format!(
                    "{free} bytes are free, but in {holes} block(s), of which the largest holds {largest}"
                ),
            )
        } else {
            ("full", format!("the {free} free bytes are too few to be handed out"))
        })
    }
}
