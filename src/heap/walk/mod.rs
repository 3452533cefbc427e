//! Looking at a heap without changing it. It owns the bookmarks of walks that go on outside a lock, and only reads
//! the layers below.

mod batch;
mod blocks;
mod bookmark;
mod stats;
mod steps;

pub(crate) use batch::{Batch, Filled};
pub use blocks::Blocks;
pub(crate) use blocks::Finder;
pub(crate) use bookmark::Bookmarks;
pub(crate) use stats::Count;
pub(crate) use steps::{Stride, Walk};
