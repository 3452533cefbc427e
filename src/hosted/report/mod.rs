//! Looking at a whole allocator while every one of its locks is held. It owns nothing, and only reads the layers below.

mod check;
pub(super) mod page_map;
mod ranges;
pub(super) mod stats;
