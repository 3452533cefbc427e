//! What `fork` and unloading need to know of the C library and its loader. It touches `system`.

#[cfg_attr(all(target_os = "linux", target_env = "gnu"), path = "glibc.rs")]
#[cfg_attr(not(all(target_os = "linux", target_env = "gnu")), path = "other.rs")]
mod library;

pub(crate) use library::*;

/// The functions that are to run around a `fork`.
#[derive(Clone, Copy)]
pub(crate) struct Handlers {
    pub(crate) prepare: extern "C" fn(),
    pub(crate) parent: extern "C" fn(),
    pub(crate) child: extern "C" fn(),
}
