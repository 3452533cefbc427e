//! Copying a program's trace from the memory that it shares with this process to the file.

use super::signals::spawn;
use crate::failure::{Failure, tell};
use snugalloc::inspect::TraceRing;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

/// After this many bytes at once, the program may be waiting for room.
const MUCH: usize = 128 << 10;
/// The pauses between looks at the ring, which grow while it stays empty.
const LEAST_PAUSE: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(16);

pub struct Copier {
    /// Dropped when the program has ended.
    running: Sender<()>,
    thread: JoinHandle<Result<(), Failure>>,
}

impl Copier {
    /// Makes a ring at `ring`, and starts to copy from it to `trace`.
    pub fn start(ring: &Path, trace: PathBuf) -> Result<Self, Failure> {
        let ring = TraceRing::create(ring).map_err(|error| Failure::of(ring.display(), error))?;
        let (running, has_ended) = mpsc::channel();
        let thread = spawn(move || copy(&ring, &trace, &has_ended));
        Ok(Copier { running, thread: thread.map_err(|error| Failure::of("snug", error))? })
    }

    /// Copies what is left. It fails if the file is not the whole trace.
    pub fn finish(self) -> Result<(), Failure> {
        drop(self.running);
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

/// The trace's file, which is opened when a program starts to write, and holds the last program's lines.
struct Output<'path> {
    path: &'path Path,
    file: Option<File>,
    program: u32,
}

impl Output<'_> {
    fn write(&mut self, program: u32, lines: &[u8]) -> io::Result<()> {
        let is_new = std::mem::replace(&mut self.program, program) != program;
        match &mut self.file {
            None if is_new => self.file.insert(File::create(self.path)?).write_all(lines),
            None => Ok(()),
            Some(file) => {
                if is_new && file.metadata()?.is_file() {
                    file.set_len(0)?;
                    file.rewind()?;
                }
                file.write_all(lines)
            }
        }
    }
}

fn copy(ring: &TraceRing, path: &Path, has_ended: &Receiver<()>) -> Result<(), Failure> {
    let (mut output, mut lines, mut pause) =
        (Some(Output { path, file: None, program: 0 }), Vec::new(), LEAST_PAUSE);
    loop {
        let is_last = has_ended.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected);
        let program = ring.take(&mut lines);
        pause = match lines.len() {
            0 => (2 * pause).clamp(LEAST_PAUSE, LONGEST_PAUSE),
            1..MUCH => LEAST_PAUSE,
            MUCH.. => Duration::ZERO,
        };
        // After a failure the ring is still emptied, so that the program goes on.
        if let Some(Err(error)) = output.as_mut().map(|output| output.write(program, &lines)) {
            tell(format_args!("snug: cannot write the trace {}: {error}", path.display()));
            output = None;
        }
        let cause = match output {
            _ if !is_last => continue,
            _ if program == 0 => "no trace: the program did not load the library, or that is older than snug",
            None => "the trace is not whole",
            Some(_) => return Ok(()),
        };
        return Err(Failure::of("snug", cause));
    }
}
