//! Blocks of up to 128 KiB, in size classes. It owns the slabs, under a lock for each bin, and touches `pages` and
//! `common`.

pub(super) mod bins;
pub(super) mod slab;
