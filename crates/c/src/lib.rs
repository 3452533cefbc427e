//! snugalloc as C's malloc, on Linux. `include/snug.h` documents what it exports.
#![cfg(target_os = "linux")]

#[macro_use]
mod weak;

mod errno;
mod exception;
mod fatal;
mod fixed;
mod fork;
mod jemalloc;
mod mallinfo;
mod malloc;
mod operators;
mod process;
mod report;
#[cfg(feature = "profile")]
mod requests;
mod tls;
