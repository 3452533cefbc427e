//! What the core and `SnugAlloc` share: the types that they report with, a tree, and the marks of a hardened build.
//!
//! It owns no memory, knows no block format, and touches nothing but `core`.

#[cfg(target_has_atomic = "8")]
pub(crate) mod backoff;
pub(crate) mod block_info;
pub(crate) mod checksum;
pub(crate) mod config;
pub(crate) mod corruption;
pub(crate) mod count;
pub(crate) mod hardened;
#[cfg(has_os)]
pub(crate) mod line;
pub(crate) mod misuse;
pub(crate) mod opaque;
#[cfg(has_os)]
pub(crate) mod resident;
pub(crate) mod stats;
pub(crate) mod sync;
pub(crate) mod tree;
