//! What can be set while a program runs, and how that is written as text. It applies nothing, and touches `os`.

pub(crate) mod environment;
pub(crate) mod text;

use core::time::Duration;
use std::{format, io};

/// A setting for [`SnugAlloc::set`](crate::SnugAlloc::set). Each has an environment variable, which gives its first value.
///
/// ```
/// use snugalloc::{Setting, SnugAlloc};
///
/// let allocator = SnugAlloc::new();
/// allocator.set(Setting::Limit(512 << 20))?;
/// allocator.set(Setting::parse("purge_delay", "30s")?)?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Setting {
    /// `SNUG_LIMIT`: the most held bytes, as for [`with_limit`](crate::SnugAlloc::with_limit); or `usize::MAX` for no
    /// limit. One below what is in use frees no block, and refuses more pages until enough has been freed.
    Limit(usize),
    /// `SNUG_SOFT_LIMIT`: from seven eighths of this many bytes, idle memory goes back whatever the purge delay. Beyond
    /// them, [`wait_for_soft_limit`](crate::SnugAlloc::wait_for_soft_limit) tells the program. No request fails for it.
    /// `usize::MAX` is none.
    SoftLimit(usize),
    /// `SNUG_PURGE_DELAY`: the least time for which idle memory stays, and about half of the most. From 24 days on, that
    /// is for ever. With `None`, the default, the allocator learns it from the program.
    PurgeDelay(Option<Duration>),
    /// `SNUG_HUGE_PAGES`: whether new memory may get Linux's transparent huge pages, as by default. It is for the whole
    /// process.
    HugePages(bool),
    /// `SNUG_PURGE_THREAD`: whether [the purging thread](crate::SnugAlloc::start_purging_thread) runs. It is for the whole
    /// process.
    PurgeThread(bool),
    /// `SNUG_GUARD`: about one block in this many gets guard pages, which catch a use after free or an overrun; or zero
    /// for none. 200,000 suits production. It is for the whole process, and needs the default feature `guard`, and
    /// Linux on x86-64 or AArch64.
    Guard(u32),
}

impl Setting {
    /// Reads a setting as the environment would give it. The `name` may be in any case, and lack its `SNUG_`.
    ///
    /// | Name | Values |
    /// |---|---|
    /// | `limit`, `soft_limit` | A size from `1M` up, such as `256M` or `1.5G`; a share of the cgroup's limit, such as `80%`; `none` |
    /// | `purge_delay` | `0`; a time, such as `500ms`, `30s`, `5m` or `1h`; `never`; `auto` |
    /// | `huge_pages`, `purge_thread` | `on`, `off`, `1`, `0` |
    /// | `guard` | A whole number; `off` |
    ///
    /// # Errors
    /// There is no such setting, or the value is none of its own. The message says what would do.
    pub fn parse(name: &str, value: &str) -> io::Result<Setting> {
        let invalid = |message| io::Error::new(io::ErrorKind::InvalidInput, message);
        let variable =
            text::named(name.as_bytes()).ok_or_else(|| invalid(format!("there is no setting {name}")))?;
        (variable.read)(value.as_bytes()).map_err(|expected| invalid(format!("{name}={value}: {expected}")))
    }
}
