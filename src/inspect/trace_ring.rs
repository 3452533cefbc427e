//! How a trace gets from a program to the `snug run` that started it: through shared memory.
//!
//! The program is left with no descriptor of ours, so it may close or reuse any. What it wrote outlives a crash.

use super::recorder::TraceSink;
use crate::os::fork_detector::ForkDetector;
use crate::os::wait;
use core::ffi::CStr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};
use memmap2::{MmapOptions, MmapRaw};
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::vec::Vec;

/// A power of two, so that the counts may wrap.
const LEN: usize = 1 << 20;
const WORD: usize = size_of::<usize>();

#[repr(C)]
struct Contents {
    /// The bytes written and taken so far. Each is stored with release, after the bytes it tells of were
    /// written or read, and the other side acquires it. That orders the other fields too, which are relaxed.
    written: AtomicU32,
    taken: AtomicU32,
    /// The programs that have written: one more after each `exec`.
    programs: AtomicU32,
    reader: AtomicU32,
    /// A line starts at a word, and zeros fill up its last.
    words: [AtomicUsize; LEN / WORD],
}

/// Either end of the ring. Not public API: the program `snug` and the C library share it.
#[derive(Debug)]
pub struct TraceRing {
    memory: MmapRaw,
    /// Only the writing end has them: its fork detector, and its process's id.
    writer: Option<(ForkDetector, u32)>,
}

impl TraceRing {
    /// The environment variable that names the file. Its number is that of the layout.
    pub const VARIABLE: &CStr = c"SNUG_RING_1";

    fn map(file: &File) -> io::Result<Self> {
        if file.metadata()?.len() != size_of::<Contents>() as u64 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        MmapOptions::new()
            .len(size_of::<Contents>())
            .map_raw(file)
            .map(|memory| TraceRing { memory, writer: None })
    }

    fn contents(&self) -> &Contents {
        // SAFETY: the mapping is aligned and that long, and any bytes are valid atomics.
        unsafe { &*self.memory.as_ptr().cast() }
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
        let writer = Some((ForkDetector::new().ok_or(io::ErrorKind::OutOfMemory)?, std::process::id()));
        let ring = TraceRing { writer, ..Self::map(file)? };
        // What came before an `exec` must be gone before the reader hears of a new program.
        ring.wait_for_room(LEN);
        ring.contents().programs.fetch_add(1, Relaxed);
        Ok(ring)
    }

    /// Swaps the ring for private memory. The child of a `fork` in a signal handler may be half way through a line.
    pub fn detach(&self) {
        let (access, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_FIXED);
        // SAFETY: the mapping is ours, and zeros are a valid ring.
        crate::os::keeping_errno(|| unsafe {
            libc::mmap(self.memory.as_mut_ptr().cast(), self.memory.len(), access, flags, -1, 0)
        });
    }

    /// The child of a `vfork` shares the heap, so it records too. Its parent is the writer.
    fn has_lost(&self, reader: u32) -> bool {
        if self.writer.as_ref().is_some_and(|&(_, writer)| writer == std::process::id()) {
            return std::os::unix::process::parent_id() != reader;
        }
        // SAFETY: the call only asks.
        reader == 0 || crate::os::keeping_errno(|| unsafe { libc::getsid(reader.cast_signed()) }) < 0
    }

    /// It fails if the reader is gone.
    fn wait_for_room(&self, len: usize) -> bool {
        let Contents { written, taken, reader, .. } = self.contents();
        let has_room = || written.load(Relaxed).wrapping_sub(taken.load(Acquire)) as usize <= LEN - len;
        let is_orphaned = || self.has_lost(reader.load(Relaxed));
        has_room() || wait::until(|| if has_room() { Some(true) } else { is_orphaned().then_some(false) })
    }

    /// The words that hold `len` bytes from the count `start` on.
    fn words(&self, start: u32, len: usize) -> impl Iterator<Item = &AtomicUsize> {
        let words = &self.contents().words;
        (0..len / WORD).map(move |step| &words[(start as usize / WORD + step) % (LEN / WORD)])
    }

    /// Replaces `lines` with those that are waiting, and tells which program wrote them, counting from 1.
    pub fn take(&self, lines: &mut Vec<u8>) -> u32 {
        let Contents { written, taken, programs, .. } = self.contents();
        let (start, end) = (taken.load(Relaxed), written.load(Acquire));
        lines.clear();
        for word in
            self.words(start, LEN.min(end.wrapping_sub(start) as usize)).map(|word| word.load(Relaxed))
        {
            lines.extend(word.to_le_bytes());
            lines.truncate(lines.len() - word.leading_zeros() as usize / 8);
        }
        let program = programs.load(Relaxed);
        taken.store(end, Release);
        program
    }
}

impl TraceSink for TraceRing {
    fn write_line(&self, line: &str) {
        let (written, len) = (&self.contents().written, line.len().next_multiple_of(WORD));
        if len <= LEN && self.wait_for_room(len) {
            let (start, (whole, rest)) = (written.load(Relaxed), line.as_bytes().as_chunks::<WORD>());
            let last = rest.iter().rev().fold(0, |word, &byte| word << 8 | usize::from(byte));
            let mut values = whole.iter().copied().map(usize::from_le_bytes);
            self.words(start, len).for_each(|word| word.store(values.next().unwrap_or(last), Relaxed));
            written.store(start.wrapping_add(len as u32), Release);
        }
    }

    fn is_listening(&self) -> bool {
        self.writer.as_ref().is_some_and(|(mark, _)| !mark.is_in_child())
    }
}
