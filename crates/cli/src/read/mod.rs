//! The readers of traces, snapshots, dumps, profiles and firmware. They own the files' formats and limits, and give only
//! what is valid.

mod colour;
pub mod dump;
pub mod firmware;
pub mod input;
pub mod profile;
pub mod remarks;
pub mod ring;
pub mod snapshot;
pub mod trace;
