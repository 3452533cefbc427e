//! The list of an instance's caches, and how far its upkeep has come. One lock guards both.

use crate::hosted::backend::returns::Cursor;
use crate::hosted::cache::list::CacheList;
use crate::hosted::common::budget::Purge;
use crate::hosted::common::node_tree::Key;
use crate::hosted::small::surplus::Job;

#[derive(Clone, Copy)]
pub(super) enum Stage {
    Done,
    /// At the cache with this key, or the next.
    Caches(Key),
    /// At the bin with this number, counted through all shards.
    Bins(usize, Option<Job>),
    Pages(Cursor),
}

/// Invariants: none beyond the list's. A pass keeps its place as a key or a number, and never as a reference, because
/// caches and slabs may go between two of its steps.
pub(crate) struct ThreadList {
    pub(crate) list: CacheList,
    pub(super) stage: Stage,
    pub(super) which: Purge,
    /// The cache and the shard that were last looked at for a growing arena.
    pub(super) visited: (Key, usize),
}

impl ThreadList {
    pub(super) const EMPTY: Self =
        ThreadList { list: CacheList::EMPTY, stage: Stage::Done, which: Purge::Stale, visited: ((0, 0), 0) };
}
