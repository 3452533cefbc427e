//! Giving memory to a heap, and taking it back. It owns the list of segments and the places of the indexes' tables,
//! and touches `guard`, `segment`, `index` and `block`.

mod add;
mod resize;
