//! Reporting a failure as C does.

pub fn set_errno(code: core::ffi::c_int) {
    // SAFETY: the call gives this thread's own `errno`.
    unsafe { *libc::__errno_location() = code };
}

/// The one way in which taking a snapshot fails.
pub fn no_memory(_: snugalloc::MapError) -> std::io::Error {
    std::io::Error::from_raw_os_error(libc::ENOMEM)
}
