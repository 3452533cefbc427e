//! The words that every layer of `SnugAlloc` speaks in: size classes, the count of its memory, a request and its
//! block. It maps nothing, takes no lock, and touches `support` alone.

pub(super) mod budget;
pub(super) mod controller;
pub(super) mod effort;
pub(super) mod exemption;
pub(super) mod grant;
pub(super) mod hardened;
pub(super) mod node_tree;
pub(super) mod quota;
pub(super) mod rounding;
pub(super) mod size_class;
pub(super) mod zeroing;
