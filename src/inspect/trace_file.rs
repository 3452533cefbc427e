//! A file as the sink of a trace.

use super::recorder::TraceSink;
use crate::os;
use core::fmt::Display;
use core::mem::ManuallyDrop;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::fs::File;
use std::io::{self, Write};
use std::sync::OnceLock;

/// A [`TraceSink`] that writes each line to a file at once, so the trace survives a crash.
///
/// The child of a `fork` records nothing. If the file cannot be made or written, or the program closes
/// its descriptor, one line on standard error says so, recording ends, and the program goes on.
///
/// ```no_run
/// use snugalloc::SnugAlloc;
/// use snugalloc::inspect::{Recorder, TraceFile};
///
/// #[global_allocator]
/// static ALLOCATOR: Recorder<SnugAlloc, TraceFile> = Recorder::new(SnugAlloc::new(), TraceFile::new("app.trace"));
/// # fn main() {}
/// ```
///
/// A path that is known only at run time takes an open file:
///
/// ```
/// # use snugalloc::inspect::{TraceFile, TraceSink};
/// # let path = std::env::temp_dir().join(format!("snugalloc-doc-{}.trace", std::process::id()));
/// let sink = TraceFile::from(std::fs::File::create(&path)?);
/// sink.write_line("f 1\n");
/// assert!(sink.error().is_none() && std::fs::read(&path)? == b"f 1\n");
/// # drop(sink);
/// # std::fs::remove_file(path)?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct TraceFile {
    path: &'static str,
    file: OnceLock<Option<Opened>>,
    error: OnceLock<io::Error>,
    /// The process that records, or zero. Relaxed: all of its threads would store the same value.
    process: AtomicU32,
}

/// A file, and how to know it. A daemon closes every descriptor, and may then get the number for one of its own.
#[derive(Debug)]
struct Opened {
    file: ManuallyDrop<File>,
    identity: Option<(u64, u64)>,
}

fn identity(_file: &File) -> Option<(u64, u64)> {
    #[cfg(unix)]
    {
        use std::os::unix::fs::MetadataExt;
        _file.metadata().ok().map(|file| (file.dev(), file.ino()))
    }
    #[cfg(not(unix))]
    None
}

impl Opened {
    fn new(file: File) -> Self {
        Opened { identity: identity(&file), file: ManuallyDrop::new(file) }
    }

    fn is_still_ours(&self) -> bool {
        identity(&self.file) == self.identity
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        if self.is_still_ours() {
            // SAFETY: the field is not used afterwards.
            unsafe { ManuallyDrop::drop(&mut self.file) };
        }
    }
}

impl TraceFile {
    /// Makes or empties the file at `path` when the first line comes.
    #[must_use]
    pub const fn new(path: &'static str) -> Self {
        TraceFile { path, file: OnceLock::new(), error: OnceLock::new(), process: AtomicU32::new(0) }
    }

    /// What ended the recording, if anything has.
    pub fn error(&self) -> Option<&io::Error> {
        self.error.get()
    }

    fn fail(&self, error: io::Error) {
        // The error's own `Display` would allocate.
        self.end(error.kind(), error);
    }

    fn end(&self, cause: impl Display, error: io::Error) {
        os::report(format_args!("snugalloc: cannot write the trace {}: {cause}", self.path));
        _ = self.error.set(error);
    }
}

impl From<File> for TraceFile {
    fn from(file: File) -> Self {
        TraceFile {
            file: Some(Opened::new(file)).into(),
            process: std::process::id().into(),
            ..Self::new("file")
        }
    }
}

impl TraceSink for TraceFile {
    fn write_line(&self, line: &str) {
        os::thread::unnoticed(|| {
            let create = || File::create(self.path).map(Opened::new).map_err(|error| self.fail(error)).ok();
            match self.file.get_or_init(create).as_ref().filter(|_| self.error().is_none()) {
                Some(opened) if opened.is_still_ours() => {
                    (&*opened.file).write_all(line.as_bytes()).unwrap_or_else(|error| self.fail(error));
                }
                Some(_) => self.end("the program has closed its descriptor", io::ErrorKind::NotFound.into()),
                None => {}
            }
        });
    }

    fn is_listening(&self) -> bool {
        let process = std::process::id();
        if self.process.load(Relaxed) == 0 {
            self.process.store(process, Relaxed);
        }
        self.process.load(Relaxed) == process && self.error().is_none()
    }
}
