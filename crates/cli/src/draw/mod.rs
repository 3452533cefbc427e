//! What draws a heap: in the terminal, or as a page for a browser. It touches `replay` and `read`.

pub mod animation;
pub mod page;
pub mod picture;
