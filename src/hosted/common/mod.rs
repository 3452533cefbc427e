//! What the layers of `SnugAlloc` share: size classes, requests and their blocks, the memory budget, the purge
//! controller and the caches' quota. It maps nothing, takes no lock, and touches only `support` and `os`.

pub(super) mod budget;
pub(super) mod controller;
pub(super) mod effort;
pub(super) mod exemption;
pub(super) mod grant;
pub(super) mod hardened;
pub(super) mod idleness;
pub(super) mod ledger;
pub(super) mod node_tree;
pub(super) mod outside;
pub(super) mod per_shard;
pub(super) mod permits;
pub(super) mod quota;
pub(super) mod rounding;
pub(super) mod size_class;
pub(super) mod soft_limit;
pub(super) mod zeroing;
