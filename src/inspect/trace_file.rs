//! A file as the sink of a trace.

use super::TraceSink;
use crate::os;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::fs::File;
use std::io::{self, Write};
use std::sync::OnceLock;

/// A [`TraceSink`] that writes each line to a file at once, so the trace survives a crash.
///
/// The child of a `fork` records nothing. If the file cannot be made or written, one line on standard
/// error says so, recording ends, and the program goes on.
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
    file: OnceLock<Option<File>>,
    error: OnceLock<io::Error>,
    /// The process that records, or zero. Relaxed: all of its threads would store the same value.
    process: AtomicU32,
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
        os::report(format_args!("snugalloc: cannot write the trace {}: {}", self.path, error.kind()));
        _ = self.error.set(error);
    }
}

impl From<File> for TraceFile {
    fn from(file: File) -> Self {
        TraceFile { file: Some(file).into(), process: std::process::id().into(), ..Self::new("file") }
    }
}

impl TraceSink for TraceFile {
    fn write_line(&self, line: &str) {
        os::thread::unnoticed(|| {
            let file =
                self.file.get_or_init(|| File::create(self.path).map_err(|error| self.fail(error)).ok());
            if let Some(mut file) = file.as_ref().filter(|_| self.error().is_none()) {
                file.write_all(line.as_bytes()).unwrap_or_else(|error| self.fail(error));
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
