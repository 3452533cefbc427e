//! The only callers of the operating system. Nothing here allocates or changes `errno`.

mod fatal;
#[cfg(unix)]
pub(crate) mod fork;
mod mapping;
pub(crate) mod memory;
mod mutex;
#[cfg(unix)]
#[cfg_attr(all(target_os = "linux", target_env = "gnu"), path = "glibc.rs")]
#[cfg_attr(not(all(target_os = "linux", target_env = "gnu")), path = "other_libc.rs")]
pub(crate) mod runtime;
#[cfg(test)]
pub(crate) mod seam;
#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod system;
mod table;
pub(crate) mod thread;

pub(crate) use fatal::report;
pub use mapping::MapError;
pub(crate) use mapping::Mapping;
pub(crate) use mutex::{Hold, Mutex, Taker};
#[cfg(windows)]
pub(crate) use system::on_detach;
pub(crate) use system::{keeping_errno, terminal};
pub(crate) use table::Table;

/// Windows has no `fork`.
#[cfg(windows)]
pub(crate) mod fork {
    pub(crate) fn generation() -> usize {
        1
    }

    pub(crate) fn lost_threads_since(_generation: usize) -> bool {
        false
    }

    pub(crate) fn is_under_way_here() -> bool {
        false
    }

    pub(crate) fn is_unfinished_child() -> bool {
        false
    }

    pub(crate) fn is_single_threaded() -> bool {
        false
    }

    pub(crate) fn undivided<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
}

/// The terminal that standard output goes to.
#[derive(Clone, Copy)]
pub(crate) struct Terminal {
    /// Zero if it is not known.
    pub(crate) width: usize,
    pub(crate) has_color: bool,
}

/// Milliseconds from some fixed moment, wrapping around, to within a scheduler's tick.
#[inline]
pub(crate) fn now_ms() -> u32 {
    #[cfg(test)]
    if let Some(now) = seam::clock() {
        return now;
    }
    system::now_ms()
}
