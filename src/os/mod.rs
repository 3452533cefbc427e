//! The calls to the operating system, and the lock that must know its threads. What the allocator calls here keeps
//! `errno` on Linux and allocates nothing, though the C library may when it registers a handler or starts a thread. It
//! touches `support`, and the core's errors.

pub(crate) mod background;
#[cfg(target_os = "linux")]
pub(crate) mod cgroup;
mod checker;
mod clock;
mod event;
mod fatal;
#[cfg(has_guard)]
pub(crate) mod fault;
pub(crate) mod fence;
#[cfg_attr(windows, path = "no_fork.rs")]
pub(crate) mod fork;
#[cfg(target_os = "linux")]
pub(crate) mod fork_detector;
#[cfg(has_sampler)]
pub(crate) mod handoff;
#[cfg(has_guard)]
pub(crate) mod loaded;
#[cfg(has_guard)]
mod mapped_table;
mod mapped_vec;
mod mapping;
pub(crate) mod memory;
mod mutex;
mod parking;
mod processors;
#[cfg(unix)]
pub(crate) mod runtime;
#[cfg(has_sampler)]
pub(crate) mod shared;
mod system;
#[cfg(test)]
pub(crate) mod test_seam;
pub(crate) mod thread;
#[cfg_attr(not(has_thread_pointer), path = "no_thread_pointer.rs")]
pub(crate) mod thread_pointer;
pub(crate) mod wait;
#[cfg(has_sampler)]
pub(crate) mod words;

pub(crate) use checker::uses_malloc;
pub(crate) use clock::{now_micros, now_ms};
pub(crate) use event::Event;
pub(crate) use fatal::report;
#[cfg(has_guard)]
pub(crate) use mapped_table::MappedTable;
pub(crate) use mapped_vec::MappedVec;
pub use mapping::MapError;
pub(crate) use mapping::Mapping;
pub(crate) use mutex::{Guard, Hold, Mutex, Summary, Taker};
pub(crate) use processors::ProcessorSet;
#[cfg(test)]
pub(crate) use system::Syscall;
#[cfg(target_os = "linux")]
pub(crate) use system::keeping_errno;
#[cfg(windows)]
pub(crate) use system::on_detach;
pub(crate) use system::{ThreadResult, has_environment, is_privileged, switch, terminal, with_variable};
#[cfg(target_os = "linux")]
pub use system::{unnoticed, with_no_signals};
