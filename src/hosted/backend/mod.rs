//! The backend: one interface to all the memory that threads share. It owns the budget, the caches' quota and the
//! epochs, and touches `small`, `large`, `arena`, `chunks`, `common` and `os`. It keeps no state for a thread.

mod compact;
pub(super) mod epochs;
mod give;
pub(super) mod purge;
pub(super) mod router;
mod take;
mod transfer;
