//! Files as people have them: gzipped or not, in UTF-8 or UTF-16, with any line ending.

use crate::failure::Failure;
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

const BUFFER: usize = 64 << 10;
pub const MAX_LINE: usize = 64 << 10;
/// The most lines of a title or a boot banner.
pub const MAX_BANNER: u32 = 100_000;

pub struct Input {
    /// For messages.
    pub name: String,
    /// The number of the line read last.
    pub line: u32,
    pub text: BufReader<Box<dyn Read>>,
}

/// The first bytes, and a reader that still has them.
fn peek(mut reader: Box<dyn Read>, len: u64) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut front = Vec::new();
    reader.by_ref().take(len).read_to_end(&mut front)?;
    Ok((front.clone(), Box::new(Cursor::new(front).chain(reader))))
}

fn decode(bytes: Box<dyn Read>) -> io::Result<Box<dyn Read>> {
    let (front, bytes) = match peek(bytes, 4)? {
        (front, bytes) if front.starts_with(&[0x1f, 0x8b]) => peek(Box::new(MultiGzDecoder::new(bytes)), 4)?,
        plain => plain,
    };
    let unmarked = match front[..] {
        [1..=0x7f, 0, 1..=0x7f, 0] => Some(UTF_16LE),
        [0, 1..=0x7f, 0, 1..=0x7f] => Some(UTF_16BE),
        _ => None,
    };
    Ok(Box::new(
        DecodeReaderBytesBuilder::new().encoding(unmarked).utf8_passthru(true).strip_bom(true).build(bytes),
    ))
}

impl Input {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        if path == Path::new("-") {
            return Self::new("<stdin>".into(), Box::new(io::stdin()));
        }
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| Failure::of(&name, error))?;
        Self::new(name, Box::new(file))
    }

    pub fn new(name: String, bytes: Box<dyn Read>) -> Result<Self, Failure> {
        let text = decode(bytes).map_err(|error| Failure::at(&name, 1, error))?;
        Ok(Input { name, line: 0, text: BufReader::with_capacity(BUFFER, text) })
    }

    /// The first bytes of a file of which nothing has been read, and the same file.
    pub fn front(self) -> Result<(Vec<u8>, Self), Failure> {
        let damaged = |error: io::Error| Failure::at(&self.name, 1, format_args!("cannot read it: {error}"));
        let (front, text) = peek(self.text.into_inner(), 40).map_err(damaged)?;
        Ok((front, Input { text: BufReader::with_capacity(BUFFER, text), ..self }))
    }

    pub fn failure(&self, cause: impl std::fmt::Display) -> Failure {
        Failure::at(&self.name, self.line.max(1), cause)
    }

    /// The bytes that come next: none at the end.
    pub fn ahead(&mut self) -> Result<&[u8], Failure> {
        self.text.fill_buf().map_err(|error| Failure::at(&self.name, self.line.max(1), error))
    }

    /// Reads a line into `bytes`, and tells whether it had an ending; or nothing, at the end of the file.
    pub fn next_line(&mut self, bytes: &mut Vec<u8>) -> Result<Option<bool>, Failure> {
        bytes.clear();
        if self.ahead()?.is_empty() {
            return Ok(None);
        }
        self.line = self.line.checked_add(1).ok_or_else(|| self.failure("the file has too many lines"))?;
        loop {
            let ahead = self.ahead()?;
            let len = ahead.iter().position(|byte| matches!(byte, b'\n' | b'\r')).unwrap_or(ahead.len());
            let (ending, is_over) = (ahead.get(len).copied(), ahead.is_empty());
            bytes.extend_from_slice(&ahead[..len]);
            self.text.consume(len + usize::from(ending.is_some()));
            if bytes.len() > MAX_LINE {
                return Err(
                    self.failure(format_args!("the line is longer than the limit of {MAX_LINE} bytes"))
                );
            }
            if ending == Some(b'\r') && self.ahead()?.starts_with(b"\n") {
                self.text.consume(1);
            }
            if ending.is_some() || is_over {
                return Ok(Some(!is_over));
            }
        }
    }
}
