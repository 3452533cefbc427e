//! The environment variables that name files. Nothing here allocates, and a privileged program sees none of them.

use core::ffi::{CStr, c_char, c_int};
use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::FromRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

unsafe extern "C" {
    fn secure_getenv(name: *const c_char) -> *const c_char;
}

/// Its value, unless that is empty.
pub fn variable(name: &CStr) -> Option<&'static CStr> {
    // SAFETY: the name ends in zero, and so does a value, which the C library never frees.
    let value = unsafe { secure_getenv(name.as_ptr()).as_ref().map(|value| CStr::from_ptr(value)) };
    value.filter(|value| !value.is_empty())
}

/// Room for a path in the library's own memory: some programs write their title over the environment.
pub type Room = [u8; 4096];

/// A copy of `path` from the root on, because the program may change its folder.
pub fn kept_path(path: &CStr, room: &'static mut Room) -> Option<&'static Path> {
    let (path, mut start) = (path.to_bytes(), 0_usize);
    if !path.starts_with(b"/") {
        // SAFETY: the call writes only within the room, and gives the length with the final zero.
        start = unsafe { libc::syscall(libc::SYS_getcwd, room.as_mut_ptr(), room.len()) }.try_into().ok()?;
        *room.get_mut(start.wrapping_sub(1))? = b'/';
    }
    room.get_mut(start..start + path.len())?.copy_from_slice(path);
    Some(Path::new(OsStr::from_bytes(&room[..start + path.len()])))
}

pub fn open(path: &CStr, flags: c_int) -> Option<File> {
    // SAFETY: the path ends in zero, and the descriptor is new.
    unsafe {
        let descriptor = libc::open(path.as_ptr(), flags | libc::O_CLOEXEC, 0o666);
        (descriptor >= 0).then(|| File::from_raw_fd(descriptor))
    }
}

/// Whether this copy of the library serves the process. A program that is linked with the archive has one of its own.
pub fn is_in_use() -> bool {
    weak_address!("__libc_pvalloc") == weak_address!("snug_own__libc_pvalloc")
}
