//! The calls by which a program takes its own profile. `snug.h` documents them.

use crate::errno::fail_with;
use core::ffi::{CStr, c_char, c_int};
use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

#[cfg(feature = "profile")]
mod calls {
    use super::{ErrorKind, Path, io};
    use crate::process::ALLOCATOR;
    use crate::raw_profile::save_raw;
    use crate::tls::local;
    use crate::{report, session};
    use snugalloc::SnugAlloc;
    use snugalloc::profile::control;

    pub fn start(sample_bytes: usize) -> io::Result<()> {
        // What the environment asks for comes first.
        report::recorder_if_any();
        let interval = if sample_bytes == 0 { SnugAlloc::DEFAULT_SAMPLE_BYTES } else { sample_bytes };
        local().unsampled(|| {
            session::watch_forks();
            control::start(&ALLOCATOR, interval)
        })
    }

    pub fn pause() -> io::Result<()> {
        control::pause(&ALLOCATOR).then_some(()).ok_or(ErrorKind::NotFound.into())
    }

    pub fn stop() {
        // Whatever is sampled later must still reach `snug run`.
        if session::is_profiled_for_snug() { _ = pause() } else { control::stop(&ALLOCATOR) }
    }

    pub fn write(path: &Path) -> io::Result<()> {
        save_raw(&mut |profile| profile.save(path), &|_| ())
    }
}

#[cfg(not(feature = "profile"))]
mod calls {
    use super::{ErrorKind, Path, io};

    pub fn start(_: usize) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    pub fn pause() -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    pub fn stop() {}

    pub fn write(_: &Path) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }
}

fn status_of(outcome: io::Result<()>) -> c_int {
    outcome.map_or_else(fail_with, |()| 0)
}

#[unsafe(no_mangle)]
pub extern "C" fn snug_profile_start(sample_bytes: usize) -> c_int {
    status_of(calls::start(sample_bytes))
}

#[unsafe(no_mangle)]
pub extern "C" fn snug_profile_pause() -> c_int {
    status_of(calls::pause())
}

#[unsafe(no_mangle)]
pub extern "C" fn snug_profile_stop() {
    calls::stop();
}

/// # Safety
/// `path` is null, or ends in zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn snug_profile_write(path: *const c_char) -> c_int {
    // SAFETY: the caller guarantees that a path which is not null ends in zero.
    let path = unsafe { path.as_ref().map(|path| CStr::from_ptr(path)) }.filter(|path| !path.is_empty());
    let path = path.map(|path| Path::new(OsStr::from_bytes(path.to_bytes())));
    status_of(path.ok_or(ErrorKind::InvalidInput.into()).and_then(calls::write))
}
