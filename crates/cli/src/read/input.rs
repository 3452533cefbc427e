//! Files as people have them: gzipped or not, in UTF-8 or UTF-16, with any line ending.

use crate::failure::Failure;
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

const BUFFER: usize = 64 << 10;
/// How much of a file that may be a dump is looked at. It is all kept in memory.
const MAX_DUMP: u64 = 256 << 20;

pub struct Input {
    /// For messages.
    pub name: String,
    /// The number of the line read last.
    pub line: u32,
    /// Whether it starts as RAM might, for a hint if it cannot be read.
    pub may_be_dump: bool,
    pub text: BufReader<Box<dyn Read>>,
    /// Whether a return alone ends a line. Where there are line feeds it only parts one, and editors do not count it.
    counts_returns: bool,
    is_within_line: bool,
}

/// A reader that has failed.
struct Broken(io::Error);

impl Read for Broken {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::new(self.0.kind(), self.0.to_string()))
    }
}

/// The first bytes, and a reader of the rest. An error that follows some bytes is kept for its place.
fn take_front(mut reader: Box<dyn Read>, len: u64) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut front = Vec::new();
    match reader.by_ref().take(len).read_to_end(&mut front) {
        Err(error) if front.is_empty() => return Err(error),
        Err(error) => reader = Box::new(Broken(error)),
        // A terminal would wait for more.
        Ok(read) if (read as u64) < len => reader = Box::new(io::empty()),
        Ok(_) => {}
    }
    Ok((front, reader))
}

/// The first bytes, and a reader that still has them.
fn peek(reader: Box<dyn Read>, len: u64) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let (front, rest) = take_front(reader, len)?;
    Ok((front.clone(), Box::new(Cursor::new(front).chain(rest))))
}

/// Whether a file begins with gzip's mark and its one method, as RAM and text are unlikely to.
pub fn is_gzip(front: &[u8]) -> bool {
    front.starts_with(&[0x1f, 0x8b, 8])
}

/// As [`peek`], after unzipping if need be.
fn unzip(bytes: Box<dyn Read>) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    match peek(bytes, 1024)? {
        (front, bytes) if is_gzip(&front) => peek(Box::new(MultiGzDecoder::new(bytes)), 1024),
        plain => Ok(plain),
    }
}

/// Whether a file with this `front` has lines, and little that no terminal would show.
fn is_plainly_text(front: &[u8]) -> bool {
    let is_noise = |byte: &&u8| !byte.is_ascii_graphic() && !byte.is_ascii_whitespace();
    let has_lines = memchr::memchr2(b'\n', b'\r', front).is_some();
    has_lines && !has_zero_word(front) && front.iter().filter(is_noise).count() <= front.len() / 8
}

/// RAM has such words, and text in any encoding has none.
fn has_zero_word(bytes: &[u8]) -> bool {
    memchr::memmem::find(bytes, &[0; 4]).is_some()
}

/// A file's name for messages, and its bytes.
fn open(path: &Path) -> Result<(String, Box<dyn Read>), Failure> {
    if path == Path::new("-") {
        return Ok(("<stdin>".into(), Box::new(io::stdin())));
    }
    let name = path.display().to_string();
    let file = File::open(path).map_err(|error| Failure::of(&name, error))?;
    Ok((name, Box::new(file)))
}

pub enum Opened {
    Text(Input),
    Dump { name: String, bytes: Vec<u8> },
}

fn decode(bytes: Box<dyn Read>) -> io::Result<Box<dyn Read>> {
    let (front, bytes) = unzip(bytes)?;
    let unmarked = match front[..] {
        [1..=0x7f, 0, 1..=0x7f, 0, ..] => Some(UTF_16LE),
        [0, 1..=0x7f, 0, 1..=0x7f, ..] => Some(UTF_16BE),
        _ => None,
    };
    // The noise of a serial line as it wakes may look like a byte-order mark.
    let may_be_wide = front.iter().filter(|&&byte| byte == 0).count() >= front.len() / 8;
    if !may_be_wide && !front.starts_with("\u{feff}".as_bytes()) {
        return Ok(bytes);
    }
    Ok(Box::new(
        DecodeReaderBytesBuilder::new().encoding(unmarked).utf8_passthru(true).strip_bom(true).build(bytes),
    ))
}

impl Input {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        open(path).and_then(|(name, bytes)| Self::new(name, bytes))
    }

    /// Opens a file as text, unless it does not look like any and `is_dump` says so of its bytes.
    pub fn open_unless(path: &Path, is_dump: fn(&[u8]) -> bool) -> Result<Opened, Failure> {
        let (name, bytes) = open(path)?;
        let peeked = unzip(bytes).and_then(|(_, bytes)| peek(bytes, BUFFER as u64));
        let (front, mut bytes) = peeked.map_err(|error| Failure::at(&name, 1, error))?;
        if !is_plainly_text(&front) {
            let (start, rest) = take_front(bytes, MAX_DUMP).map_err(|error| Failure::at(&name, 1, error))?;
            if is_dump(&start) {
                return Ok(Opened::Dump { name, bytes: start });
            }
            bytes = Box::new(Cursor::new(start).chain(rest));
        }
        Self::new(name, bytes).map(Opened::Text)
    }

    pub fn new(name: String, bytes: Box<dyn Read>) -> Result<Self, Failure> {
        let text = decode(bytes).and_then(|text| peek(text, BUFFER as u64));
        let (front, text) = text.map_err(|error| Failure::at(&name, 1, error))?;
        // A tool may have added a line feed at the end.
        let counts_returns = !front.trim_ascii_end().contains(&b'\n') && !front.ends_with(b"\r\n");
        let text = BufReader::with_capacity(BUFFER, text);
        Ok(Input {
            name,
            line: 0,
            may_be_dump: has_zero_word(&front),
            text,
            counts_returns,
            is_within_line: false,
        })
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
    fn ahead(&mut self) -> Result<&[u8], Failure> {
        self.text.fill_buf().map_err(|error| Failure::at(&self.name, self.line.max(1), error))
    }

    /// Reads up to the next return or line feed into `bytes`, and tells whether there was one; or nothing, at the end
    /// of the file.
    pub fn next_line(&mut self, bytes: &mut Vec<u8>, limit: usize) -> Result<Option<bool>, Failure> {
        bytes.clear();
        if self.ahead()?.is_empty() {
            return Ok(None);
        }
        if !self.is_within_line {
            self.line =
                self.line.checked_add(1).ok_or_else(|| self.failure("the file has too many lines"))?;
        }
        loop {
            let ahead = self.ahead()?;
            let len = memchr::memchr2(b'\n', b'\r', ahead).unwrap_or(ahead.len());
            let (mut ending, is_over) = (ahead.get(len).copied(), ahead.is_empty());
            bytes.extend_from_slice(&ahead[..len]);
            self.text.consume(len + usize::from(ending.is_some()));
            if bytes.len() > limit {
                return Err(self.failure(format_args!("the line is longer than the limit of {limit} bytes")));
            }
            if ending == Some(b'\r') && self.ahead()?.starts_with(b"\n") {
                self.text.consume(1);
                ending = Some(b'\n');
            }
            if ending.is_some() || is_over {
                self.is_within_line = ending == Some(b'\r') && !self.counts_returns;
                return Ok(Some(!is_over));
            }
        }
    }
}
