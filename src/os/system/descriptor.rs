//! A file of the kernel's, read with no allocation. Opening and closing it are points of cancellation.

use core::ffi::{c_int, c_long};
use core::ops::Range;

pub(crate) struct Descriptor(c_int);

impl Descriptor {
    /// `path` ends in zero.
    pub(crate) fn open(path: impl AsRef<[u8]>) -> Option<Self> {
        let path = path.as_ref();
        // SAFETY: the path ends in zero.
        let open = || unsafe { libc::open(path.as_ptr().cast(), libc::O_RDONLY | libc::O_CLOEXEC) };
        path.ends_with(&[0]).then(open).filter(|&descriptor| descriptor >= 0).map(Descriptor)
    }

    /// The bytes that the system `call`, which is used as `read` is, puts in `room`.
    pub(crate) fn read<'room>(&self, call: c_long, room: &'room mut [u8]) -> &'room [u8] {
        // SAFETY: the call writes only within the slice.
        let len = unsafe { libc::syscall(call, self.0, room.as_mut_ptr(), room.len()) };
        room.get(..len as usize).unwrap_or_default()
    }

    /// Fills all of `room` from `offset` on.
    pub(crate) fn read_at(&self, offset: u64, room: &mut [u8]) -> Option<()> {
        // SAFETY: the call writes only within the slice.
        let len =
            unsafe { libc::pread(self.0, room.as_mut_ptr().cast(), room.len(), offset.try_into().ok()?) };
        (len as usize == room.len()).then_some(())
    }

    /// What `ioctl` gives, unless it fails.
    ///
    /// # Safety
    /// `argument` is what `request` takes, and the call may write whatever that points to.
    pub(crate) unsafe fn control<T>(&self, request: u32, argument: &mut T) -> Option<usize> {
        // SAFETY: the caller guarantees that `argument` is what `request` takes, and may be written through.
        unsafe { libc::ioctl(self.0, request as _, core::ptr::from_mut(argument)) }.try_into().ok()
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        unsafe { libc::close(self.0) };
    }
}

/// A file's lines, which pass through the caller's room. Those that do not fit it are left out.
pub(crate) struct Lines {
    file: Descriptor,
    unread: Range<usize>,
}

impl Lines {
    pub(crate) fn of(file: Descriptor) -> Self {
        Lines { file, unread: 0..0 }
    }

    /// Where the next line is in `room`, which is the same in each call.
    pub(crate) fn next(&mut self, room: &mut [u8]) -> Option<Range<usize>> {
        let mut is_too_long = false;
        loop {
            let Range { start, end } = self.unread;
            if let Some(len) = room.get(start..end)?.iter().position(|&byte| byte == b'\n') {
                self.unread.start += len + 1;
                if core::mem::take(&mut is_too_long) {
                    continue;
                }
                return Some(start..start + len);
            }
            is_too_long |= end - start == room.len();
            let kept = if is_too_long { 0 } else { end - start };
            room.copy_within(start..start + kept, 0);
            let more = self.file.read(libc::SYS_read, room.get_mut(kept..)?).len();
            self.unread = if more > 0 { 0..kept + more } else { 0..0 };
            if more == 0 {
                return (kept > 0).then_some(0..kept);
            }
        }
    }
}
