//! Giving memory to a heap, and taking it back. It owns the list of segments and the places of the indexes' tables,
//! and touches `guard`, `segment`, `index` and `block`.

mod add;
#[cfg(target_arch = "wasm32")]
mod append;
mod resize;

pub(crate) use add::Addition;
