//! How a trace gets from a program to the `snug run` that started it: through shared memory.
//!
//! The program is left with no descriptor of ours, so it may close or reuse any. What it wrote outlives a crash.

use super::recorder::TraceSink;
use crate::os::wait;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicU32};
use memmap2::{MmapOptions, MmapRaw};
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::vec::Vec;

/// A power of two, so that the counts may wrap.
const LEN: usize = 1 << 20;

#[repr(C)]
struct Contents {
    /// The bytes written and taken so far. Each is stored with release, after the bytes it tells of were
    /// written or read, and the other side acquires it. That orders the other fields too, which are relaxed.
    written: AtomicU32,
    taken: AtomicU32,
    /// The programs that have written: one more after each `exec`.
    programs: AtomicU32,
    reader: AtomicU32,
    writer: AtomicU32,
    bytes: [AtomicU8; LEN],
}

/// Either end of the ring. Not public API: the program `snug` and the C library share it.
#[derive(Debug)]
pub struct TraceRing(MmapRaw);

impl TraceRing {
    fn map(file: &File) -> io::Result<Self> {
        if file.metadata()?.len() != size_of::<Contents>() as u64 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        MmapOptions::new().len(size_of::<Contents>()).map_raw(file).map(TraceRing)
    }

    fn contents(&self) -> &Contents {
        // SAFETY: the mapping is aligned and that long, and any bytes are valid atomics.
        unsafe { &*self.0.as_ptr().cast() }
    }

    /// The reading end, in a new file.
    ///
    /// # Errors
    /// The file cannot be made, filled or mapped.
    pub fn create(path: &Path) -> io::Result<Self> {
        let mut file = File::options().read(true).write(true).create_new(true).open(path)?;
        // Written, so that a full disk shows now, and not as a signal in the program.
        file.write_all(&std::vec![0; size_of::<Contents>()])?;
        Self::map(&file).inspect(|ring| ring.contents().reader.store(std::process::id(), Relaxed))
    }

    /// The writing end, for the reader's child. It does not allocate.
    ///
    /// # Errors
    /// The file is no ring, or cannot be mapped.
    pub fn attach(file: &File) -> io::Result<Self> {
        let ring = Self::map(file)?;
        // What came before an `exec` must be gone before the reader hears of a new program.
        ring.wait_for_room(LEN);
        ring.contents().writer.store(std::process::id(), Relaxed);
        ring.contents().programs.fetch_add(1, Relaxed);
        Ok(ring)
    }

    /// Swaps the ring for private memory. The child of a `fork` in a signal handler may be half way through a line.
    pub fn detach(&self) {
        let (access, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_FIXED);
        // SAFETY: the mapping is ours, and zeros are a valid ring.
        crate::os::keeping_errno(|| unsafe {
            libc::mmap(self.0.as_mut_ptr().cast(), self.0.len(), access, flags, -1, 0)
        });
    }

    /// It fails if the reader is gone.
    fn wait_for_room(&self, len: usize) -> bool {
        let Contents { written, taken, reader, .. } = self.contents();
        let has_room = || written.load(Relaxed).wrapping_sub(taken.load(Acquire)) as usize <= LEN - len;
        let is_orphaned = || std::os::unix::process::parent_id() != reader.load(Relaxed);
        has_room() || wait::until(|| if has_room() { Some(true) } else { is_orphaned().then_some(false) })
    }

    /// Replaces `lines` with those that are waiting, and tells which program wrote them, counting from 1.
    pub fn take(&self, lines: &mut Vec<u8>) -> u32 {
        let Contents { written, taken, programs, bytes, .. } = self.contents();
        let (start, end) = (taken.load(Relaxed), written.load(Acquire));
        let places = (0..LEN.min(end.wrapping_sub(start) as usize))
            .map(|step| (start as usize).wrapping_add(step) % LEN);
        lines.clear();
        lines.extend(places.map(|place| bytes[place].load(Relaxed)));
        let program = programs.load(Relaxed);
        taken.store(end, Release);
        program
    }
}

impl TraceSink for TraceRing {
    fn write_line(&self, line: &str) {
        let Contents { written, bytes, .. } = self.contents();
        if line.len() <= LEN && self.wait_for_room(line.len()) {
            let start = written.load(Relaxed);
            for (step, byte) in line.bytes().enumerate() {
                bytes[(start as usize).wrapping_add(step) % LEN].store(byte, Relaxed);
            }
            written.store(start.wrapping_add(line.len() as u32), Release);
        }
    }

    fn is_listening(&self) -> bool {
        self.contents().writer.load(Relaxed) == std::process::id()
    }
}
