//! What draws a heap: in the terminal, or as a page for a browser. It touches `replay`, `sites` and `read`.

mod amounts;
pub mod animation;
pub mod listing;
pub mod page;
pub mod picture;
