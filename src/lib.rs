//! A tight, fast memory allocator, from an 8 KiB microcontroller heap to a threaded server.
//!
//! | Type | Memory | For |
//! |---|---|---|
//! | [`SnugAlloc`] | From the system, as needed | A whole process |
//! | [`StaticHeap`] | An array of its own | Firmware; a small arena |
//! | [`LockedHeap`] | Regions added at run time | Firmware with RAM banks |
//! | [`GrowingHeap`] | From a [`Source`], as needed | Kernels |
//! | [`Arena`] | Chunks of another allocator | Collections that come and go together |
//! | [`MmapHeap`] | One mapping | A process or an arena with a fixed size |
//! | [`WasmHeap`] | From `memory.grow`, or the module's own | WebAssembly |
//! | [`Heap`] | Regions added at run time | One owner, no lock |
//!
//! ```
//! #[global_allocator]
//! static ALLOCATOR: snugalloc::SnugAlloc = snugalloc::SnugAlloc::new();
//!
//! fn main() {
//!     let squares: Vec<u64> = (0..1000).map(|n| n * n).collect();
//!     assert!(ALLOCATOR.stats().used_bytes >= size_of_val(&*squares));
//! }
//! ```
//!
//! # Features
//!
//! | Feature | Gives |
//! |---|---|
//! | `std` (default) | `SnugAlloc`, `MmapHeap`, snapshots. Without it the crate needs `core` alone. |
//! | `guard` (default) | [`Setting::Guard`]: a use after free or an overrun, caught in production. It needs Linux, on x86-64 or AArch64. |
//! | `hardened` | Detection of double frees, foreign pointers, wrong sizes, overruns and writes after free |
//! | `profile` | `SnugAlloc::start_profile`: which code holds the memory, in pprof's format. It needs Linux, on x86-64 or AArch64. |
//! | `critical-section` | `lock::CriticalSection` |
//! | `lock-api-04` | `lock::LockApi04` |
//! | `allocator-api2` | Each allocator, and a recorder, as one for `Vec`, `Box` and hashbrown's maps |
//! | `failures` | `failures()` of the fixed heaps: how many requests failed, and the largest |
//! | `defmt` | `defmt::Format` for statistics and errors |
//!
//! Items that these pages hide are shared with the C library, the program `snug` or a macro. They are not API.

#![no_std]
#![cfg_attr(all(test, loom), allow(unused, reason = "the models leave out `fork` and the other tests"))]

#[cfg(any(feature = "std", test))]
extern crate std;

#[cfg(feature = "allocator-api2")]
mod collections;
#[doc(hidden)]
pub mod export;
mod fixed;
mod heap;
pub mod inspect;
pub mod lock;
mod support;

#[cfg(any(target_arch = "wasm32", doc))]
pub use fixed::WasmHeap;
pub use fixed::{Arena, GrowingHeap, LockedBlocks, LockedHeap, ResetError, Source, StaticHeap};
#[cfg(feature = "failures")]
pub use heap::Failures;
pub use heap::{AllocError, Blocks, Fit, Heap, RegionError};
pub use support::block_info::{Block, Region};
pub use support::corruption::{Corruption, Fault};
pub use support::stats::Stats;

#[cfg(has_os)]
mod hosted;
#[cfg(has_os)]
mod os;
#[cfg(all(has_os, feature = "profile"))]
#[doc(hidden)]
pub mod profile;
#[cfg(has_os)]
mod settings;
#[cfg(has_guard)]
mod unwind;

#[cfg(has_os)]
pub use fixed::MmapHeap;
#[cfg(has_os)]
pub use hosted::{Compact, Metrics, SnugAlloc, ThreadBytes};
#[cfg(has_os)]
pub use os::MapError;
#[cfg(has_guard)]
#[doc(hidden)]
pub use os::fault::{Sigaction, beneath_own_handler, call_sigaction_through};
#[cfg(all(has_os, target_os = "linux"))]
#[doc(hidden)]
pub use os::{unnoticed, with_no_signals};
#[cfg(has_os)]
pub use settings::Setting;
#[cfg(has_os)]
pub use support::resident::Resident;
#[cfg(counted)]
#[doc(hidden)]
pub use support::sync::counted;
#[cfg(has_os)]
#[doc(hidden)]
pub use {fixed::CompactHeap, hosted::Bound, hosted::Local};
