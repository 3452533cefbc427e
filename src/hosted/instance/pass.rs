//! How far an instance's upkeep has come.

use crate::hosted::backend::purge::Cursor;
use crate::hosted::small::surplus::Job;

#[derive(Clone, Copy)]
pub(super) enum Stage {
    Done,
    /// At the active cache with this address, or the next.
    Caches(usize),
    /// At the bin with this number, counted through all shards.
    Bins(usize, Option<Job>),
    Pages(Cursor),
}

/// Invariants: it keeps its place as an address or a number, and never as a reference, because caches and slabs may go
/// between two of its steps.
pub(crate) struct Pass {
    pub(super) stage: Stage,
    /// When the period began, and how long the one before it lasted.
    pub(super) period_began: u32,
    pub(super) last_period_ms: u32,
    /// When the controller last dropped the allowance that the program had not needed.
    pub(super) forgot_at: u32,
}

impl Pass {
    pub(super) fn starting_at(now: u32) -> Self {
        Pass { stage: Stage::Done, period_began: now, last_period_ms: 0, forgot_at: now }
    }
}
