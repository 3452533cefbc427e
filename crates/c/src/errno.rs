//! Reporting a failure as C does.

pub fn set_errno(code: core::ffi::c_int) {
    // SAFETY: the call gives this thread's own `errno`.
    unsafe { *libc::__errno_location() = code };
}
