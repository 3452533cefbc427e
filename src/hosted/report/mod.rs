//! Looking at a whole allocator while every one of its locks is held, or for metrics with none.
//! It owns nothing, and only reads the layers below.

mod cached;
mod check;
mod check_chunk;
mod check_large;
pub(super) mod metrics;
pub(super) mod page_map;
pub(super) mod page_runs;
mod parts;
#[cfg(has_sampler)]
mod pins;
mod resident;
mod spans;
pub(super) mod stats;
