//! The readers of traces, snapshots and profiles. They own the files' formats and limits, and give only what is valid.

pub mod input;
pub mod profile;
pub mod snapshot;
pub mod trace;
