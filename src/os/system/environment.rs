//! The process's environment variables, read with no allocation.

use core::ffi::CStr;

/// Calls `read` with the value of the variable `name`, unless that is unset or empty.
#[cfg(unix)]
pub(crate) fn with_variable<T>(name: &CStr, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
    // SAFETY: whoever changes the environment must see to it that nobody reads it meanwhile. The name ends in
    // zero, and so does a value.
    let value = unsafe { CStr::from_ptr(libc::getenv(name.as_ptr()).as_ref()?) };
    (!value.is_empty()).then(|| read(value.to_bytes()))
}

/// The same. A value that is too long for any setting is given as three dots.
#[cfg(windows)]
pub(crate) fn with_variable<T>(name: &CStr, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
    use windows_sys::Win32::System::Environment::GetEnvironmentVariableA;
    let mut room = [0; 64];
    // SAFETY: the name ends in zero, and the call writes no more than it is told.
    let len = unsafe { GetEnvironmentVariableA(name.as_ptr().cast(), room.as_mut_ptr(), room.len() as u32) };
    (len > 0).then(|| read(room.get(..len as usize).unwrap_or(b"...")))
}

/// False for a call that comes before the C library has set itself up, or after the program has cleared it.
pub(crate) fn has_environment() -> bool {
    #[cfg(target_os = "linux")]
    {
        unsafe extern "C" {
            static mut environ: *const *const core::ffi::c_char;
        }
        // SAFETY: only the pointer's value is read.
        !unsafe { environ }.is_null()
    }
    #[cfg(not(target_os = "linux"))]
    true
}

/// Whether the program has more rights than whoever set its environment, as one that is setuid has.
pub(crate) fn is_privileged() -> bool {
    cfg_select! {
        // SAFETY: the call has no conditions.
        target_os = "linux" => super::keeping_errno(|| unsafe { libc::getauxval(libc::AT_SECURE) }) != 0,
        _ => false,
    }
}

/// Reads `1`, `on`, `yes` or `true`, or the opposite of one.
pub(crate) fn switch(text: &[u8]) -> Option<bool> {
    let is_among =
        |words: [&str; 4]| words.iter().any(|it| text.trim_ascii().eq_ignore_ascii_case(it.as_bytes()));
    is_among(["1", "on", "yes", "true"])
        .then_some(true)
        .or(is_among(["0", "off", "no", "false"]).then_some(false))
}

/// Whether we may make system calls that glibc's malloc does not, which a sandbox may forbid. `SNUG_SANDBOX` tells, or else
/// `SNUG_HUGE_PAGES=0` says no. So does an environment that the C library has yet to set up.
#[cfg(target_os = "linux")]
pub(crate) fn is_unconfined() -> bool {
    use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
    const UNREAD: u8 = 2;
    // Relaxed: every thread would store the same value.
    static ANSWER: AtomicU8 = AtomicU8::new(UNREAD);
    #[cold]
    fn read() {
        let implied = || with_variable(c"SNUG_HUGE_PAGES", |value| value == b"0");
        let is_confined = with_variable(c"SNUG_SANDBOX", switch).flatten().or_else(implied);
        ANSWER.store((is_confined != Some(true)).into(), Relaxed);
    }
    if ANSWER.load(Relaxed) == UNREAD && has_environment() {
        read();
    }
    ANSWER.load(Relaxed) == 1
}
