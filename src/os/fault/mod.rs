//! Hearing of segmentation faults ahead of the program's own handler, and telling of one. It touches `system`.

mod context;
mod handlers;
mod telling;

pub(crate) use context::{Access, SpareStack, thread_number, with_room};
#[cfg(not(all(test, loom)))]
pub(crate) use handlers::inherit;
pub use handlers::{Sigaction, beneath_own_handler, call_sigaction_through};
pub(crate) use handlers::{give_up, is_c_library, report_to, take_over};
pub(crate) use telling::{remember_namer, tell};
