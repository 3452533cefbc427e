//! Slabs, for the busy classes of up to 1 KiB. It owns them, under a lock for each bin, and touches `arena`,
//! `chunks` and `common`.

pub(super) mod bins;
pub(super) mod packing;
pub(super) mod slab;
pub(super) mod split;
pub(super) mod surplus;
