//! The property tests, and the test of the source's layers.

#[path = "../../../../tests/common/mod.rs"]
mod common;
#[path = "../../../../src/support/tree.rs"]
mod tree;

mod layers;
mod model;
mod red_black;
