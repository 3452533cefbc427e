//! What draws a heap: in the terminal, as a page for a browser, or as JSON for a script. It touches `replay`, `sites` and `read`.

mod amounts;
pub mod animation;
pub mod dump;
pub mod json;
mod keyboard;
pub mod listing;
pub mod outcome;
pub mod page;
pub mod picture;
