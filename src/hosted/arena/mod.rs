//! Arenas: heaps that split and merge, one for each shard. Every slab and every block of up to 4 MiB is cut from one,
//! so that what is freed in one size serves any other. This layer owns the chunks, under a lock for each arena, and
//! touches `chunks` and `common`.

pub(super) mod block;
pub(super) mod growth;
pub(super) mod hardened;
pub(super) mod heap;
pub(super) mod homes;
mod huge_pages;
mod inbox;
pub(super) mod index;
pub(super) mod lending;
mod listing;
pub(super) mod packing;
mod progress;
mod resize;
mod search;
pub(super) mod shape;
pub(super) mod shards;
mod shrink;
