//! The commands. Each owns its options, its output and its exit status, and touches any layer but another command.

pub mod compare;
#[cfg(can_preload)]
pub mod names;
pub mod play;
mod profiles;
mod quantity;
#[cfg(can_preload)]
pub mod run;
pub mod size;
pub mod top;
pub mod view;
