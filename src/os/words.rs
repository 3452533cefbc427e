//! A mapping of atomic words that can grow: a private one, or a part of a file that another process reads.

use super::memory;
use super::system::keeping_errno;
use core::ops::{Deref, Range};
use core::sync::atomic::AtomicU64;
use core::{ptr, slice};
use std::fs::File;
use std::os::fd::AsRawFd;

/// No system has a larger page.
pub(crate) const FIRST_LEN: usize = 64 << 10;

pub(crate) struct Words {
    bytes: Range<usize>,
    /// It is never longer, in bytes: a file's pages past its end cannot be used.
    most: usize,
}

impl Words {
    /// Zeros.
    pub(crate) fn private() -> Option<Self> {
        Some(Words { bytes: memory::map_metadata(FIRST_LEN)?, most: isize::MAX as usize })
    }

    /// The words of `file` from `offset` on, which is a multiple of [`FIRST_LEN`]. Nobody may shorten the file.
    pub(crate) fn shared(file: &File, offset: usize) -> Option<Self> {
        let most =
            (file.metadata().ok()?.len() as usize).checked_sub(offset).filter(|&most| most >= FIRST_LEN)?;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: nothing is mapped over anything.
        let start = keeping_errno(|| unsafe {
            libc::mmap(ptr::null_mut(), FIRST_LEN, access, libc::MAP_SHARED, file.as_raw_fd(), offset as _)
        });
        let start = (start != libc::MAP_FAILED).then(|| start.expose_provenance())?;
        Some(Words { bytes: start..start + FIRST_LEN, most })
    }

    /// Makes it at least `len` words long, unless the system or the file has no room.
    pub(crate) fn reach(&mut self, len: usize) -> Option<()> {
        if len > self.len() {
            let len = len
                .checked_mul(size_of::<u64>())?
                .checked_next_power_of_two()
                .filter(|&len| len <= self.most)?;
            // SAFETY: the mapping is ours, and is borrowed exclusively.
            let start = unsafe { memory::lengthen(self.bytes.clone(), len, 1) }?;
            self.bytes = start..start + len;
        }
        Some(())
    }

    pub(crate) fn mapping(&self) -> Range<usize> {
        self.bytes.clone()
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    #[inline(always)]
    fn deref(&self) -> &[AtomicU64] {
        let first = ptr::with_exposed_provenance(self.bytes.start);
        // SAFETY: the mapping is aligned and that long, and any bytes are valid atomics.
        unsafe { slice::from_raw_parts(first, self.bytes.len() / size_of::<u64>()) }
    }
}

impl Drop for Words {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing borrows it.
        unsafe { memory::unmap(self.bytes.clone()) };
    }
}
