//! The kinds of build.

/// Whether this build catches every kind of misuse. What that takes is in the files named `hardened.rs`: other code
/// calls their hooks, which do nothing in an ordinary build.
pub(crate) const HARDENED: bool = cfg!(feature = "hardened");

/// Whether the core spends a few instructions to save a branch that is hard to predict. A microcontroller predicts none.
pub(crate) const AVOIDS_BRANCHES: bool = !HARDENED && !cfg!(target_os = "none");

/// Whether a fixed heap's lock may be one that masks interrupts, so that each hold of it must be short. With an operating
/// system, or in WebAssembly, fewer holds are faster. The crate's own unit tests take the way of a device.
pub(crate) const HAS_INTERRUPTS: bool = cfg!(any(test, not(any(has_os, target_family = "wasm"))));
