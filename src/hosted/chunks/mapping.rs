//! Lengthening and shortening a chunk's mapping. It works on a copy of the bounds, so the arena's lock can be open.

use super::chunk::{Chunk, page};
use super::chunk_map::ChunkMap;
use crate::os::memory;
use core::ops::Range;

/// The bounds of a chunk, which nobody else changes or unmaps while the value lives.
pub(crate) struct Mapping {
    pub(super) chunk: Chunk,
    pub(super) room: Range<usize>,
    pub(super) full_len: usize,
}

impl Mapping {
    /// Enters the chunk's new `end` in the map. The chunk has its entry already, so that needs no memory.
    fn publish(&self, end: usize, chunk_map: &ChunkMap) -> usize {
        chunk_map.insert(self.chunk.start(), end - self.chunk.start(), self.chunk.shard());
        end
    }

    /// Whether the chunk's metadata allows it to reach to `end`.
    pub(crate) fn may_reach(&self, end: usize) -> bool {
        end - self.chunk.start() <= self.full_len
    }

    /// Maps more, up to at least `end`, which it [may reach](Self::may_reach), and gives the new end. It grows by a
    /// quarter if it can, in whole `step`s.
    pub(crate) fn lengthen(self, end: usize, step: usize, chunk_map: &ChunkMap) -> Option<usize> {
        let mapped = self.room.end;
        debug_assert!(mapped < end && self.may_reach(end));
        let ample = end.max(mapped + self.room.len() / 4).next_multiple_of(step.max(page()));
        let ends = [ample.min(self.chunk.start() + self.full_len), end.next_multiple_of(page())];
        let end = ends.into_iter().find(|&end| memory::extend(mapped..end))?;
        memory::forbid_huge_pages(mapped..end);
        Some(self.publish(end, chunk_map))
    }

    /// Gives back the addresses from `end` on, unless the system refuses, and gives the end that the mapping then has.
    ///
    /// # Safety
    /// `end` is the start of a page in the room, and nobody uses the bytes after it.
    pub(crate) unsafe fn shorten(self, end: usize, chunk_map: &ChunkMap) -> usize {
        // The entry goes first, for the addresses may be another block's at once.
        self.publish(end, chunk_map);
        // SAFETY: the caller guarantees that the bytes are unused, and the metadata stays.
        if unsafe { memory::truncate(end..self.room.end) } {
            end
        } else {
            self.publish(self.room.end, chunk_map)
        }
    }
}
