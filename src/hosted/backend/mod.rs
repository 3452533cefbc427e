//! All the memory that threads share, behind one face. It owns the budget and the epochs, and touches `small`,
//! `large`, `arena`, `chunks` and `common`. It knows nothing of threads.

pub(super) mod epochs;
pub(super) mod purge;
pub(super) mod router;
