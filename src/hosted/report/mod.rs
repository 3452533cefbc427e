//! Looking at a whole allocator while every one of its locks is held. It owns nothing, and only reads the layers below.

mod check;
mod check_chunk;
mod check_large;
pub(super) mod page_map;
pub(super) mod page_runs;
mod parts;
#[cfg(has_sampler)]
mod pins;
mod resident;
mod spans;
pub(super) mod stats;
