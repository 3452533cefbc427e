//! Seeing a heap. None of this costs anything to a program that does not call it.
//!
//! | Question | Use | Needs |
//! |---|---|---|
//! | What is in the heap now? | `snapshot()` on any allocator, then a [`Snapshot`]'s picture, JSON or log | `std` |
//! | The same, from a device | `write_json` on any fixed heap | |
//! | Which code holds the memory? | `SnugAlloc::start_profile` | `profile` |
//! | What did the program ask for? | A [`Recorder`] around any allocator | |
//! | The same, on a device with deadlines | A [`Ring`] as its sink | |

// It owns the snapshots' copies and the recorders, and only reads the allocators below it.

mod fixed;
mod holder;
mod json;
mod packed;
mod recorder;
mod ring;
mod trace_line;

pub use recorder::{Recorder, TraceSink};
pub use ring::Ring;

#[cfg(has_os)]
mod files;
#[cfg(has_os)]
mod hosted;
#[cfg(has_os)]
mod listing;
#[cfg(has_os)]
mod picture;
#[cfg(has_os)]
mod resident_map;
#[cfg(has_os)]
mod snapshot;
#[cfg(has_os)]
mod snapshot_json;
#[cfg(has_os)]
mod trace_file;
#[cfg(all(has_os, target_os = "linux"))]
mod trace_ring;
#[cfg(has_os)]
#[cfg_attr(not(target_os = "linux"), path = "no_window.rs")]
mod window;

#[doc(hidden)]
pub use crate::support::count::count;
#[cfg(has_os)]
#[doc(hidden)]
pub use files::replace_file;
#[cfg(has_os)]
pub use picture::Picture;
#[cfg(has_os)]
#[doc(hidden)]
pub use resident_map::ResidentCell;
#[cfg(has_os)]
pub use snapshot::{Snapshot, SnapshotError};
#[cfg(has_os)]
pub use trace_file::TraceFile;
#[cfg(all(has_os, target_os = "linux"))]
#[doc(hidden)]
pub use trace_ring::TraceRing;
