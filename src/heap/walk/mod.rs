//! Looking at a heap without changing it. It owns the bookmarks of walks that go on outside a lock, and only reads
//! the layers below.

mod batch;
mod blocks;
mod bookmark;
mod stats;

pub(crate) use batch::Batch;
pub use blocks::Blocks;
pub(crate) use bookmark::Bookmarks;
