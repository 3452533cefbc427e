//! Heap profiles in pprof's format. It owns the public calls, the names and the files, and reads the profile buffer
//! that `hosted` keeps. Only a profile's start may run inside an allocator's call.
//!
//! ```text
//! buffer --samples--> Stacks --symbols--> --encode--> a raw profile --decode--> Stacks
//!                            --naming---> --encode--> a named one
//! ```
//!
//! The module is not public API: the program `snug` and the C library share it.

mod api;
#[cfg(has_sampler)]
mod channel;
#[cfg(has_sampler)]
pub mod control;
mod decode;
mod drop_frames;
mod encode;
#[cfg(has_sampler)]
mod environment;
mod files;
mod lines;
mod naming;
mod notes;
mod owner;
pub mod pprof;
mod room;
#[cfg(has_sampler)]
mod samples;
#[cfg(has_sampler)]
mod series;
mod stacks;
mod symbols;
#[cfg(has_sampler)]
mod watcher;

#[cfg(has_sampler)]
pub use crate::os::handoff::{Address, Server};
#[cfg(has_sampler)]
pub use channel::{Channel, Wishes};
#[cfg(has_sampler)]
pub use environment::{Standalone, signal_named};
pub use naming::Namer;
pub use notes::{Moment, Notes};
pub use owner::{FrameNames, Owner};
#[cfg(has_sampler)]
pub use series::Series;
#[cfg(has_sampler)]
pub use watcher::Watcher;
