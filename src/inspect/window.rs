//! Writing a trace through a mapping of its file's end, so that a line takes no system call.

use crate::os::{self, fork_detector::ForkDetector};
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::{Relaxed, Release};
use memmap2::{MmapOptions, MmapRaw};
use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, PoisonError};

/// The file grows by an eighth, within these. Its unused end is blank lines, so it is always a valid trace.
const LEAST_STEP: u64 = 4 << 10;
const LONGEST_STEP: u64 = 1 << 20;

#[derive(Debug)]
pub(super) struct Window {
    /// A child shares the mapping, and must leave it alone.
    fork_detector: ForkDetector,
    place: Mutex<Place>,
}

#[derive(Debug, Default)]
struct Place {
    /// The last bytes of the file.
    mapping: Option<MmapRaw>,
    /// The bytes of all lines, and of the file.
    written: u64,
    len: u64,
}

impl Place {
    /// The bytes that no line has taken.
    fn room(&self) -> &[AtomicU8] {
        let Some(mapping) = &self.mapping else { return &[] };
        // SAFETY: the mapping is that long, and any bytes are valid atomics.
        let bytes =
            unsafe { core::slice::from_raw_parts(mapping.as_ptr().cast::<AtomicU8>(), mapping.len()) };
        &bytes[bytes.len() - (self.len - self.written) as usize..]
    }

    /// The new bytes are written, so that a full disk is an error here, and on most file systems no signal later.
    fn grow(&mut self, file: &File, least: usize) -> io::Result<()> {
        let (blank, step) = ([b'\n'; LEAST_STEP as usize], (self.len / 8).clamp(LEAST_STEP, LONGEST_STEP));
        let len = (self.len + step.max(least as u64)).next_multiple_of(LEAST_STEP);
        (self.len..len).step_by(blank.len()).try_for_each(|offset| file.write_all_at(&blank, offset))?;
        self.mapping =
            Some(MmapOptions::new().offset(self.written).len((len - self.written) as usize).map_raw(file)?);
        self.len = len;
        Ok(())
    }
}

impl Window {
    /// An empty file at `path`, and a window on it unless it is a pipe or a device.
    pub(super) fn create(path: &str) -> io::Result<(File, Option<Window>)> {
        if std::fs::metadata(path).is_ok_and(|old| !old.is_file()) {
            return Ok((File::create(path)?, None));
        }
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        // Emptying a file that another process has mapped would kill that process.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return Err(io::ErrorKind::ResourceBusy.into());
        }
        file.set_len(0)?;
        let can_map = MmapOptions::new().len(1).map_raw(&file).is_ok();
        let fork_detector = can_map.then(ForkDetector::new).flatten();
        Ok((file, fork_detector.map(|fork_detector| Window { fork_detector, place: Mutex::default() })))
    }

    pub(super) fn is_in_child(&self) -> bool {
        self.fork_detector.is_in_child()
    }

    /// It asks for the `file` only when that must grow.
    pub(super) fn write<'file>(
        &self,
        line: &[u8],
        file: impl Fn() -> io::Result<&'file File>,
    ) -> io::Result<()> {
        let Some((first, rest)) = line.split_first().filter(|_| !self.is_in_child()) else { return Ok(()) };
        let mut place = self.place.lock().unwrap_or_else(PoisonError::into_inner);
        if place.room().len() < line.len() {
            // The child of a `fork` in a signal handler would go on to write blanks over its parent's lines.
            os::with_no_signals(
                || if self.is_in_child() { Ok(()) } else { place.grow(file()?, line.len()) },
            )?;
        }
        // Until it is whole the line is a comment, in case the process is killed. Release keeps the stores in this
        // order. The mutex orders the rest.
        let Some(room) = place.room().get(..line.len()) else { return Ok(()) };
        room[0].store(b'#', Relaxed);
        room[1..].iter().zip(rest).for_each(|(cell, &byte)| cell.store(byte, Release));
        room[0].store(*first, Release);
        place.written += line.len() as u64;
        Ok(())
    }

    /// Cuts off the blank lines.
    pub(super) fn close(self, file: &File) {
        if !self.is_in_child() {
            let written = self.place.into_inner().unwrap_or_else(PoisonError::into_inner).written;
            // SAFETY: the descriptor is open. `File::set_len` would link its errors' text into every user of a `TraceFile`.
            _ = written.try_into().map(|len| unsafe { libc::ftruncate(file.as_raw_fd(), len) });
        }
    }
}
