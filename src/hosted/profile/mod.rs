//! Sampling an allocator's blocks by their bytes, with the call stack of each. It owns the samples and their sums, and
//! touches `unwind` and `os`. It knows a block only by its address.

pub(crate) mod buffer;
pub(super) mod filter;
mod odds;
pub(crate) mod sampler;
