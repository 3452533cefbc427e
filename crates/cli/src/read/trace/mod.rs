//! Reading a trace, or a serial capture that has some in it, into runs of valid operations.

mod doubts;
mod ledger;
mod mark;
mod reader;
mod rings;
mod run;
mod sieve;
mod syntax;

pub use run::{Kind, Operation, Trace};

use super::colour::plain;
use super::input::{Input, Opened};
use super::remarks::Remarks;
use super::ring::{self, Decoder, Unread};
use crate::failure::Failure;
use crate::progress::Progress;
use doubts::{Doubts, Entry};
use reader::Reader;
use sieve::{Finding, Lead, Sieve};
use std::path::Path;

const MAX_LINE: usize = 16 << 20;
/// Of a longer line, such as a day of a progress bar, only the end is looked at.
const SIFTED: usize = 64 << 10;

#[derive(Debug)]
pub struct Capture {
    /// At least one, in the file's order. None is empty.
    pub runs: Vec<Trace>,
    pub remarks: Remarks,
}

impl Capture {
    /// Reads a file, and prints its warnings.
    pub fn open(path: &Path) -> Result<Self, Failure> {
        Self::load(path).inspect(|capture| capture.remarks.tell())
    }

    /// The file may be a dump of RAM with a ring in it.
    pub fn load(path: &Path) -> Result<Self, Failure> {
        match Input::open_unless(path, ring::is_in)? {
            Opened::Text(input) if input.may_be_dump => Self::read(input).map_err(|failure| {
                Failure::Input(format!("{failure}. If it is a dump of RAM, it has no ring that was used"))
            }),
            Opened::Text(input) => Self::read(input),
            Opened::Dump { name, bytes } => {
                rings::read_dump(&name, &bytes).map(|(runs, remarks)| Capture { runs, remarks })
            }
        }
    }

    pub fn read(mut input: Input) -> Result<Self, Failure> {
        let (mut sieve, mut doubts, mut reader) =
            (Sieve::default(), Doubts::default(), Reader::new(&input.name));
        let (mut bytes, mut findings, mut progress) = (Vec::new(), Vec::new(), Progress::new());
        let mut decoder = Decoder::default();
        while let Some(has_ending) = input.next_line(&mut bytes, MAX_LINE)? {
            let line = String::from_utf8_lossy(&bytes[bytes.len().saturating_sub(SIFTED)..]);
            let mut rest = &*line;
            while let Some(place) = ring::line_in(rest) {
                let number = input.line;
                doubts.settle().into_iter().try_for_each(|entry| reader.take(entry))?;
                match decoder.line(&rest[place.clone()]) {
                    Ok(records) => {
                        records.into_iter().try_for_each(|it| reader.take(rings::entry(it, number)))?
                    }
                    Err(Unread::Damaged) => {
                        reader.skip_damaged(number, &rest[place.clone()], "its checksum is wrong")
                    }
                    Err(cause) => return Err(input.failure(cause)),
                }
                rest = &rest[place.end..];
            }
            if rest.len() == line.len() {
                sieve.sift(&line, &mut findings);
            }
            for finding in findings.drain(..) {
                let is_sure = match finding {
                    Finding::Marked(..) => true,
                    Finding::Unmarked(_, lead) => lead == Lead::Nothing && !reader.has_marks(),
                    _ => false,
                };
                let text = if is_sure { String::new() } else { plain(&line).into() };
                if matches!(finding, Finding::Header(_) | Finding::Marked(..)) {
                    doubts.settle().into_iter().try_for_each(|entry| reader.take(entry))?;
                }
                let entry = doubts.pass(Entry { finding, line: input.line, has_ending, text });
                entry.map_or(Ok(()), |entry| reader.take(entry))?;
            }
            if input.line.is_multiple_of(1 << 16) {
                progress.say(format_args!("reading line {}", input.line));
            }
        }
        doubts.settle().into_iter().try_for_each(|entry| reader.take(entry))?;
        reader.finish().map(|(runs, remarks)| Capture { runs, remarks })
    }
}
