//! A file as the sink of a trace.

use super::recorder::TraceSink;
use super::window::Window;
use crate::os;
use core::fmt::Display;
use core::mem::ManuallyDrop;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::fs::File;
use std::io::{self, Write};
use std::sync::OnceLock;

/// A [`TraceSink`] that writes each line to a file at once, so the trace survives a crash. That takes three
/// system calls for each line, or none with [`TraceFile::mapped`].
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
    create: fn(&str) -> io::Result<Opened>,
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
    window: Option<Window>,
    /// A pointer, so that a program with no window has none of its code.
    write: fn(&Opened, &[u8]) -> io::Result<()>,
}

/// What a write gives when the descriptor is no longer ours.
const CLOSED: io::ErrorKind = io::ErrorKind::NotFound;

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
        let write = |opened: &Opened, line: &[u8]| opened.file()?.write_all(line);
        Opened { identity: identity(&file), file: ManuallyDrop::new(file), window: None, write }
    }

    fn mapped(path: &str) -> io::Result<Self> {
        let (file, window) = Window::create(path)?;
        let mut opened = Opened::new(file);
        opened.window = window;
        opened.write = |opened, line| match &opened.window {
            Some(window) => window.write(line, || opened.file()),
            None => opened.file()?.write_all(line),
        };
        Ok(opened)
    }

    fn file(&self) -> io::Result<&File> {
        self.is_still_ours().then_some(&*self.file).ok_or(CLOSED.into())
    }

    fn is_still_ours(&self) -> bool {
        identity(&self.file) == self.identity
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        if self.is_still_ours() {
            self.window.take().into_iter().for_each(|window| window.close(&self.file));
            // SAFETY: the field is not used afterwards.
            unsafe { ManuallyDrop::drop(&mut self.file) };
        }
    }
}

impl TraceFile {
    /// Makes or empties the file at `path` when the first line comes.
    #[must_use]
    pub const fn new(path: &'static str) -> Self {
        let create = |path: &str| Ok(Opened::new(File::create(path)?));
        TraceFile { path, create, file: OnceLock::new(), error: OnceLock::new(), process: AtomicU32::new(0) }
    }

    /// The same, for long traces: on Linux, lines are written to a mapping of the file, which also survives a crash.
    ///
    /// The file ends in blank lines until the sink is dropped. Nobody may shorten it while the program runs, or the
    /// system ends the program with `SIGBUS`, as it may when a copy-on-write file system fills up. So while the process or
    /// a child of its `fork` lives, another that is given the same file this way records nothing.
    ///
    /// ```no_run
    /// # use snugalloc::{SnugAlloc, inspect::{Recorder, TraceFile}};
    /// #[global_allocator]
    /// static ALLOCATOR: Recorder<SnugAlloc, TraceFile> = Recorder::new(SnugAlloc::new(), TraceFile::mapped("app.trace"));
    /// # fn main() {}
    /// ```
    #[must_use]
    pub const fn mapped(path: &'static str) -> Self {
        let mut sink = Self::new(path);
        sink.create = Opened::mapped;
        sink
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
            let create = || (self.create)(self.path).map_err(|error| self.fail(error)).ok();
            let opened = self.file.get_or_init(create).as_ref().filter(|_| self.error().is_none());
            match opened.map_or(Ok(()), |opened| (opened.write)(opened, line.as_bytes())) {
                Err(error) if error.kind() == CLOSED => {
                    self.end("the program has closed its descriptor", error)
                }
                Err(error) => self.fail(error),
                Ok(()) => {}
            }
        });
    }

    fn is_listening(&self) -> bool {
        if let Some(window) = self.file.get().and_then(|opened| opened.as_ref()?.window.as_ref()) {
            return !window.is_in_child() && self.error().is_none();
        }
        let process = std::process::id();
        if self.process.load(Relaxed) == 0 {
            self.process.store(process, Relaxed);
        }
        self.process.load(Relaxed) == process && self.error().is_none()
    }
}
