//! The only callers of the operating system. Nothing here allocates or changes `errno`.

mod fatal;
mod mapping;
pub(crate) mod memory;
mod mutex;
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
pub(crate) use mutex::{Hold, Mutex};
pub(crate) use system::{keeping_errno, terminal};
pub(crate) use table::Table;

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
