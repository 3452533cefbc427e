//! Reporting a failure as C does.

use std::io::ErrorKind;

pub fn set_errno(code: core::ffi::c_int) {
    // SAFETY: the call gives this thread's own `errno`.
    unsafe { *libc::__errno_location() = code };
}

/// Sets `errno` for an `error`, and gives -1.
pub fn fail_with(error: std::io::Error) -> core::ffi::c_int {
    let code = error.raw_os_error().unwrap_or(match error.kind() {
        ErrorKind::OutOfMemory => libc::ENOMEM,
        ErrorKind::Unsupported => libc::ENOTSUP,
        ErrorKind::Deadlock => libc::EDEADLK,
        ErrorKind::ResourceBusy => libc::EBUSY,
        ErrorKind::NotFound => libc::ESRCH,
        _ => libc::EINVAL,
    });
    // Freeing the error may change `errno`, so it comes first.
    drop(error);
    set_errno(code);
    -1
}

/// The one way in which taking a snapshot fails.
pub fn no_memory(_: snugalloc::MapError) -> std::io::Error {
    std::io::Error::from_raw_os_error(libc::ENOMEM)
}
