//! Writing text to files with little or no allocation.

use core::fmt::{self, Display};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

/// A `BufWriter` would take all of an 8 KiB global heap.
struct Buffered<'out> {
    out: &'out mut dyn Write,
    bytes: [u8; 4096],
    len: usize,
    error: Option<io::Error>,
}

impl fmt::Write for Buffered<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for piece in text.as_bytes().chunks(self.bytes.len()) {
            if self.len + piece.len() > self.bytes.len() {
                self.error = self.out.write_all(&self.bytes[..core::mem::take(&mut self.len)]).err();
            }
            if self.error.is_some() {
                return Err(fmt::Error);
            }
            self.bytes[self.len..][..piece.len()].copy_from_slice(piece);
            self.len += piece.len();
        }
        Ok(())
    }
}

pub(super) fn write_buffered(out: &mut dyn Write, text: impl Display) -> io::Result<()> {
    let mut buffered = Buffered { out, bytes: [0; 4096], len: 0, error: None };
    if fmt::write(&mut buffered, format_args!("{text}")).is_err() {
        return Err(buffered.error.unwrap_or(ErrorKind::Other.into()));
    }
    buffered.out.write_all(&buffered.bytes[..buffered.len])?;
    buffered.out.flush()
}

/// Has `write` fill a temporary file, which then takes the place of `path`. A link is followed, and a pipe
/// or a device is written to as it is. Not public API: the program `snug` shares it.
pub fn replace_file(path: &Path, write: &mut dyn FnMut(&mut File) -> io::Result<()>) -> io::Result<()> {
    let old = fs::metadata(path).ok();
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return write(&mut File::options().write(true).open(path)?);
    }
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    for attempt in 0..1000 {
        let temporary = path.with_file_name(std::format!(".snug-{}-{attempt}.tmp", std::process::id()));
        let mut file = match File::create_new(&temporary) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => continue,
            created => created?,
        };
        let permitted = old.map_or(Ok(()), |old| file.set_permissions(old.permissions()));
        let written = permitted.and_then(|()| write(&mut file)).and_then(|()| file.sync_all());
        drop(file);
        return written
            .and_then(|()| fs::rename(&temporary, path))
            .inspect_err(|_| _ = fs::remove_file(&temporary));
    }
    Err(ErrorKind::AlreadyExists.into())
}
