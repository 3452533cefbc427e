//! The readers of traces and snapshots. They own the files' formats and limits, and give only what is valid.

pub mod input;
pub mod snapshot;
pub mod trace;
