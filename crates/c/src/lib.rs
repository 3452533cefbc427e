//! snugalloc as C's malloc, on Linux. `include/snug.h` documents what it exports.
//!
//! A Rust program that depends on this crate has the `malloc` of all its C code served too. With this line, Rust's own calls go
//! straight to the same heap, under the same limit and metrics:
//!
//! ```ignore
//! #[global_allocator]
//! static ALLOCATOR: &snugalloc::SnugAlloc = &snug::ALLOCATOR;
//! ```
#![cfg(target_os = "linux")]

#[macro_use]
mod weak;

mod control;
mod environment;
mod errno;
mod exception;
mod fatal;
mod fixed;
mod fork;
mod jemalloc;
mod mallinfo;
mod malloc;
mod operators;
#[cfg(feature = "profile")]
mod peak;
mod process;
mod profile;
#[cfg(feature = "profile")]
mod raw_profile;
mod report;
#[cfg(feature = "profile")]
mod reporter;
#[cfg(feature = "profile")]
mod session;
mod signals;
#[cfg(feature = "profile")]
mod standalone;
mod tls;

pub use process::ALLOCATOR;
