//! One snapshot's JSON.

use super::pages::Pages;
use crate::failure::{Failure, printable};
use serde::Deserialize;
use serde_json::value::RawValue;
use snugalloc::inspect::{ResidentCell, Snapshot, SnapshotError};
use snugalloc::{Block, Resident};

const VERSION: u64 = 1;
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
    damage: Option<&'text RawValue>,
    pages: Option<&'text RawValue>,
    resident: Option<&'text RawValue>,
    resident_map: Option<&'text RawValue>,
    stats: Option<&'text RawValue>,
}

/// The writer's own count, which shows whether lines were lost.
#[derive(Deserialize)]
struct Totals {
    total_bytes: usize,
    used_blocks: usize,
    free_blocks: usize,
}

/// What the writer's check of the heap found.
#[derive(Deserialize)]
#[serde(expecting = "a fault and its place")]
struct Damage {
    fault: String,
    offset: usize,
    address: String,
}

/// A snapshot as a file has it.
pub struct Saved {
    pub snapshot: Snapshot,
    /// Only one of `SnugAlloc` has them.
    pub pages: Option<Pages>,
}

/// Why a snapshot may not show all of its heap.
pub struct Caveat {
    /// The line that shows it.
    pub line: usize,
    pub text: String,
    pub is_damage: bool,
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

/// One snapshot's JSON, in lower case, on the lines that it has in its file.
pub struct Source<'file> {
    pub name: &'file str,
    pub first_line: usize,
    pub text: &'file str,
    /// Whether the capture began after the snapshot did.
    pub starts_late: bool,
}

/// The length of the object that `text` starts with, if that is whole and has blocks.
pub fn len_of_first(text: &str) -> Option<usize> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<Document<'_>>();
    values.next()?.ok()?.blocks.map(|_| values.byte_offset())
}

impl Source<'_> {
    /// The line on which `part`, a slice of the text, starts.
    fn line_of(&self, part: &str) -> usize {
        self.first_line + self.text[..part.as_ptr().addr() - self.text.as_ptr().addr()].matches('\n').count()
    }

    fn failure(&self, part: &str, cause: impl std::fmt::Display) -> Failure {
        Failure::at(self.name, self.line_of(part), cause)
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
                self.name,
                self.line_of(part) + error.line().saturating_sub(1),
                format_args!("{what}: {cause}"),
            )
        })
    }

    fn heap_size(&self, text: &str) -> Result<usize, Failure> {
        let heap_size: usize = self.parse(text, "heap_size")?;
        let excess = || self.failure(text, format_args!("heap_size is above the limit of {MAX_HEAP_SIZE}"));
        if heap_size as u64 > MAX_HEAP_SIZE { Err(excess()) } else { Ok(heap_size) }
    }

    /// Why some blocks may be missing, if they may.
    fn caveat(
        &self,
        document: &Document<'_>,
        totals: Option<Totals>,
        listed: usize,
    ) -> Result<Option<Caveat>, Failure> {
        let counted = totals.map_or(0, |totals| totals.used_blocks.saturating_add(totals.free_blocks));
        let (line, text) = if let Some(damage) = document.damage.map(RawValue::get) {
            let Damage { fault, offset, address } = self.parse(damage, "damage")?;
            let [fault, address] = [fault, address].map(|text| printable(&text));
            let text = format!(
                "the heap is damaged, so blocks may be missing or wrong: {fault} at offset {offset} (address {address})"
            );
            (self.line_of(damage), text)
        } else if let Some(flag) = document.is_consistent.filter(|flag| flag.get() == "false") {
            (
                self.line_of(flag.get()),
                "the heap changed while it was written, so blocks may be missing".into(),
            )
        } else if listed < counted {
            let cause =
                if self.starts_late { "the capture starts within the snapshot" } else { "lines were lost" };
            (
                self.first_line,
                format!("{cause}: it has {listed} of {counted} blocks, so its figures are a lower bound"),
            )
        } else {
            return Ok(None);
        };
        Ok(Some(Caveat { line, text, is_damage: document.damage.is_some() }))
    }

    /// The snapshot, and any caveat.
    pub fn snapshot(&self) -> Result<(Saved, Option<Caveat>), Failure> {
        self.expect_shallow()?;
        let document: Document<'_> = self.parse(self.text, "bad JSON")?;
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
        let missing = |key: &str| self.failure(self.text, format_args!("the key `{key}` is missing"));
        let totals = document.stats.and_then(|stats| serde_json::from_str::<Totals>(stats.get()).ok());
        let heap_size = match (document.heap_size, &totals) {
            (Some(text), _) => self.heap_size(text.get())?,
            (None, Some(totals)) if self.starts_late && totals.total_bytes as u64 <= MAX_HEAP_SIZE => {
                totals.total_bytes
            }
            (None, _) => return Err(missing("heap_size")),
        };
        let entries: Vec<&RawValue> =
            self.parse(document.blocks.ok_or_else(|| missing("blocks"))?.get(), "blocks")?;
        let block = |entry: &&RawValue| {
            self.parse(entry.get(), "block")
                .map(|it: Entry| Block::new(it.offset, it.size, it.block_header_size, it.is_free))
        };
        let blocks = entries.iter().map(block).collect::<Result<Vec<Block>, Failure>>()?;
        let caveat = self.caveat(&document, totals, blocks.len())?;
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
                other => Failure::of(self.name, other),
            }
        })?;
        let pages = document.pages.and_then(|pages| Pages::parse(pages.get(), heap_size));
        let Some((resident, map)) = document.resident.zip(document.resident_map) else {
            return Ok((Saved { snapshot, pages }, caveat));
        };
        let cells: Vec<Parts> = self.parse(map.get(), "resident_map")?;
        let cells: Vec<ResidentCell> = cells.into_iter().map(Parts::into_cell).collect();
        let resident = self.parse::<Parts>(resident.get(), "resident")?.into_cell().parts;
        let snapshot =
            snapshot.with_resident(resident, &cells).map_err(|error| Failure::of(self.name, error))?;
        Ok((Saved { snapshot, pages }, caveat))
    }
}
