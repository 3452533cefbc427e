//! What a snapshot of `SnugAlloc` tells beyond its blocks: its slabs, the blocks in threads' caches, and its own records.

use serde::Deserialize;
use std::collections::BTreeMap;

/// An item of the key `pages`.
#[derive(Deserialize)]
struct Entry {
    offset: usize,
    size: usize,
    kind: String,
    #[serde(default)]
    block_size: usize,
    #[serde(default)]
    free_blocks: usize,
    #[serde(default)]
    cached_blocks: usize,
}

/// Some slabs of one size of block.
#[derive(Clone, Copy, Default)]
pub struct Slabs {
    pub slabs: usize,
    pub used_blocks: usize,
    pub cached_blocks: usize,
    pub free_blocks: usize,
}

pub struct Slab {
    pub offset: usize,
    pub size: usize,
    pub block_size: usize,
    pub counts: Slabs,
}

#[derive(Default)]
pub struct Pages {
    pub record_bytes: usize,
    pub slabs: Vec<Slab>,
    /// By the size of their blocks.
    pub classes: BTreeMap<usize, Slabs>,
}

impl Pages {
    /// A snapshot is whole without them, so one whose `text` makes no sense for a heap of `heap_size` just has none.
    pub(super) fn parse(text: &str, heap_size: usize) -> Option<Self> {
        let (mut pages, mut room) = (Pages::default(), heap_size);
        for Entry { offset, size, kind, block_size, free_blocks, cached_blocks } in
            serde_json::from_str::<Vec<Entry>>(text).ok()?
        {
            room = room.checked_sub(size)?;
            if kind == "metadata" {
                pages.record_bytes += size;
            } else if kind == "size_class" {
                let used_blocks =
                    size.checked_div(block_size)?.checked_sub(free_blocks)?.checked_sub(cached_blocks)?;
                let all = pages.classes.entry(block_size).or_default();
                (all.slabs, all.used_blocks) = (all.slabs + 1, all.used_blocks + used_blocks);
                (all.cached_blocks, all.free_blocks) =
                    (all.cached_blocks + cached_blocks, all.free_blocks + free_blocks);
                pages.slabs.push(Slab {
                    offset,
                    size,
                    block_size,
                    counts: Slabs { slabs: 1, used_blocks, cached_blocks, free_blocks },
                });
            }
        }
        Some(pages)
    }
}
