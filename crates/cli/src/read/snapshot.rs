//! Reading a snapshot's JSON.

use super::input::{Input, MAX_BANNER};
use crate::failure::{Failure, excerpt, tell};
use serde::Deserialize;
use serde_json::value::RawValue;
use snugalloc::inspect::{ResidentCell, Snapshot, SnapshotError};
use snugalloc::{Block, Resident};
use std::io::{BufRead, Read};

const VERSION: u64 = 1;
const MAX_FILE: u64 = 2 << 30;
const MAX_DEPTH: usize = 64;
const MAX_HEAP_SIZE: u64 = 1 << 48;

/// Each value is read only after the version is known to be ours.
#[derive(Deserialize)]
#[serde(expecting = "a snapshot")]
struct Document<'text> {
    #[serde(borrow)]
    version: Option<&'text RawValue>,
    heap_size: Option<&'text RawValue>,
    blocks: Option<&'text RawValue>,
    is_consistent: Option<&'text RawValue>,
    resident: Option<&'text RawValue>,
    resident_map: Option<&'text RawValue>,
}

#[derive(Deserialize)]
#[serde(expecting = "a block")]
struct Entry {
    offset: usize,
    size: usize,
    is_free: bool,
    block_header_size: usize,
}

/// The keys are those of `Resident`, and for a cell its offset.
#[derive(Deserialize)]
#[serde(expecting = "the parts of resident memory")]
struct Parts {
    #[serde(default)]
    offset: usize,
    live_bytes: usize,
    rounding_bytes: usize,
    cached_bytes: usize,
    idle_bytes: usize,
    pinned_bytes: usize,
    record_bytes: usize,
}

impl Parts {
    fn into_cell(self) -> ResidentCell {
        let Parts {
            offset,
            live_bytes,
            rounding_bytes,
            cached_bytes,
            idle_bytes,
            pinned_bytes,
            record_bytes,
        } = self;
        let parts = [live_bytes, rounding_bytes, cached_bytes, idle_bytes, pinned_bytes, record_bytes];
        ResidentCell { offset, parts: Resident::from_parts(parts) }
    }
}

/// A file's JSON, in lower case.
struct Source {
    name: String,
    first_line: usize,
    text: String,
}

impl Source {
    fn read(mut input: Input) -> Result<Self, Failure> {
        let (mut bytes, mut banner) = (Vec::new(), None);
        loop {
            let ahead = input.ahead()?;
            match ahead.iter().position(|byte| !matches!(byte, b' ' | b'\t')) {
                Some(place) if ahead[place] == b'{' => break,
                None if !ahead.is_empty() => {
                    let len = ahead.len();
                    input.text.consume(len);
                }
                _ if input.line < MAX_BANNER && input.next_line(&mut bytes)?.is_some() => {
                    let text = String::from_utf8_lossy(bytes.trim_ascii());
                    banner = banner.or((!text.is_empty()).then(|| (input.line, excerpt(&text))));
                }
                _ => {
                    return Err(Failure::at(
                        &input.name,
                        banner.map_or(1, |(line, _)| line),
                        "this is not a snapshot: no line starts with `{`",
                    ));
                }
            }
        }
        if let Some((line, text)) = banner {
            tell(Failure::at(
                &input.name,
                line,
                format_args!("warning: skipped the text before the snapshot, from {text}"),
            ));
        }
        bytes.clear();
        let read = input.text.by_ref().take(MAX_FILE + 1).read_to_end(&mut bytes);
        let mut text = String::from_utf8(bytes)
            .unwrap_or_else(|bad| String::from_utf8_lossy(bad.as_bytes()).into_owned());
        text.make_ascii_lowercase();
        let source = Source { name: input.name, first_line: input.line as usize + 1, text };
        let end = &source.text[source.text.len()..];
        if read.map_err(|error| source.failure(end, error))? as u64 > MAX_FILE {
            return Err(source
                .failure(end, format_args!("the file is larger than the limit of {} GiB", MAX_FILE >> 30)));
        }
        source.expect_shallow().map(|()| source)
    }

    /// The line on which `part`, a slice of the text, starts.
    fn line_of(&self, part: &str) -> usize {
        self.first_line + self.text[..part.as_ptr().addr() - self.text.as_ptr().addr()].matches('\n').count()
    }

    fn failure(&self, part: &str, cause: impl std::fmt::Display) -> Failure {
        Failure::at(&self.name, self.line_of(part), cause)
    }

    fn expect_shallow(&self) -> Result<(), Failure> {
        let (mut depth, mut in_string, mut is_escaped) = (0_usize, false, false);
        for (place, byte) in self.text.bytes().enumerate() {
            match byte {
                _ if std::mem::take(&mut is_escaped) => {}
                b'\\' => is_escaped = in_string,
                b'"' => in_string = !in_string,
                b'[' | b'{' if !in_string => depth += 1,
                b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
                _ => {}
            }
            if depth > MAX_DEPTH {
                return Err(self.failure(
                    &self.text[place..],
                    format_args!("the nesting is deeper than the limit of {MAX_DEPTH}"),
                ));
            }
        }
        Ok(())
    }

    fn parse<'text, T: Deserialize<'text>>(&self, part: &'text str, what: &str) -> Result<T, Failure> {
        serde_json::from_str(part).map_err(|error| {
            let message = error.to_string();
            let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
            let cause: String =
                if error.is_eof() { "the file is cut short" } else { cause }.chars().take(200).collect();
            Failure::at(
                &self.name,
                self.line_of(part) + error.line().saturating_sub(1),
                format_args!("{what}: {cause}"),
            )
        })
    }

    fn snapshot(&self) -> Result<Snapshot, Failure> {
        let document: Document<'_> = self.parse(self.text.trim_end_matches('\u{1a}'), "bad JSON")?;
        if let Some(text) = document.version.map(RawValue::get)
            && let version = self.parse::<u64>(text, "version")?
            && version != VERSION
        {
            let age = if version > VERSION { "newer than" } else { "unknown to" };
            return Err(self.failure(
                text,
                format_args!("snapshot version {version} is {age} this snug, which reads version {VERSION}"),
            ));
        }
        let missing = |key: &str| self.failure(&self.text, format_args!("the key `{key}` is missing"));
        let size_text = document.heap_size.ok_or_else(|| missing("heap_size"))?.get();
        let heap_size: usize = self.parse(size_text, "heap_size")?;
        if heap_size as u64 > MAX_HEAP_SIZE {
            return Err(
                self.failure(size_text, format_args!("heap_size is above the limit of {MAX_HEAP_SIZE}"))
            );
        }
        let entries: Vec<&RawValue> =
            self.parse(document.blocks.ok_or_else(|| missing("blocks"))?.get(), "blocks")?;
        let block = |entry: &&RawValue| {
            self.parse(entry.get(), "block")
                .map(|it: Entry| Block::new(it.offset, it.size, it.block_header_size, it.is_free))
        };
        let blocks = entries.iter().map(block).collect::<Result<Vec<Block>, Failure>>()?;
        if let Some(flag) = document.is_consistent.filter(|flag| flag.get() == "false") {
            tell(self.failure(
                flag.get(),
                "warning: the heap changed while it was written, so blocks may be missing",
            ));
        }
        let snapshot = Snapshot::from_blocks(heap_size, &blocks).map_err(|error| {
            let about = |index: usize, cause: String| {
                self.failure(
                    entries[index].get(),
                    format_args!("the block at offset {} {cause}", blocks[index].offset),
                )
            };
            match error {
                SnapshotError::Overlap { index, other, .. } => {
                    about(index, format!("overlaps the one at offset {}", blocks[other].offset))
                }
                SnapshotError::OutOfBounds { index, .. } => {
                    about(index, format!("ends past the heap's size of {heap_size}"))
                }
                other => Failure::of(&self.name, other),
            }
        })?;
        let Some((resident, map)) = document.resident.zip(document.resident_map) else { return Ok(snapshot) };
        let cells: Vec<Parts> = self.parse(map.get(), "resident_map")?;
        let cells: Vec<ResidentCell> = cells.into_iter().map(Parts::into_cell).collect();
        let resident = self.parse::<Parts>(resident.get(), "resident")?.into_cell().parts;
        snapshot.with_resident(resident, &cells).map_err(|error| Failure::of(&self.name, error))
    }
}

/// The snapshot, and its file's name.
pub fn read(input: Input) -> Result<(String, Snapshot), Failure> {
    let source = Source::read(input)?;
    let snapshot = source.snapshot()?;
    Ok((source.name, snapshot))
}
