//! All the memory that threads share, behind one face. It owns the budget and the epochs, and touches `small`,
//! `large`, `pages` and `common`. It knows nothing of threads.

pub(super) mod decay;
pub(super) mod router;
