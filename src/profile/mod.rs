//! Heap profiles in pprof's format. It owns the public calls, the symbols and the file, and reads the profile buffer
//! that `hosted` keeps. None of it runs inside an allocator's call.
//!
//! The module is not public API: the program `snug` and the C library share it.

mod api;
#[cfg(has_sampler)]
mod channel;
#[cfg(has_sampler)]
mod encode;
#[cfg(has_sampler)]
mod names;
mod notes;
pub mod pprof;
#[cfg(has_sampler)]
mod room;
#[cfg(has_sampler)]
mod samples;
#[cfg(has_sampler)]
mod symbols;

#[cfg(has_sampler)]
pub use channel::{Channel, Wishes};
#[cfg(has_sampler)]
pub use encode::Encoder;
#[cfg(has_sampler)]
pub use names::Names;
pub use notes::{Moment, Notes};
