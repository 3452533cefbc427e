//! Chunks: the mappings that arenas cut their blocks from. It owns their layout and the state of their pages, and
//! touches `common` and `os`. It knows nothing of blocks.

pub(super) mod chunk;
pub(super) mod chunk_map;
mod mapping;
pub(super) mod pages;
pub(super) mod purge;
pub(super) mod records;
pub(super) mod state;
