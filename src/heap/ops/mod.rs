//! Allocating, freeing and resizing. It owns the sizes of blocks and the heap's running totals, and touches `guard`,
//! `index` and `block`.
//!
//! Misuse comes back as a value, so that a caller can leave its lock before it reports it.

mod allocate;
mod free;
mod resize;
mod search;
mod split;

#[cfg(test)]
pub(super) use allocate::Served;
pub(crate) use search::LastResort;
pub(super) use search::{Scan, SharedSearch};
