//! The kinds of build.

/// Whether this build catches every kind of misuse. What that takes is in the files named `hardened.rs`: other code
/// calls their hooks, which do nothing in an ordinary build.
pub(crate) const HARDENED: bool = cfg!(feature = "hardened");

/// Whether the core's common cases get code of their own. On a microcontroller, size counts for more. Placement
/// is the same either way.
pub(crate) const FAVOURS_SPEED: bool = !HARDENED && !cfg!(favours_size);
