//! A snapshot as a JSON file.

use super::json::Json;
use super::snapshot::Snapshot;
use super::{files, listing};
use crate::hosted::{BlockState, RangeKind};
use crate::support::resident::Resident;
use core::fmt;
use std::io;
use std::path::Path;

fn members(resident: Resident) -> impl fmt::Display {
    fmt::from_fn(move |out| {
        let mut parts = Resident::KEYS.into_iter().zip(resident.parts()).enumerate();
        parts.try_for_each(|(place, (key, bytes))| {
            write!(out, "{}\"{key}\":{bytes}", if place == 0 { "" } else { "," })
        })
    })
}

impl Snapshot {
    /// Writes the snapshot as JSON. It needs no `BufWriter`.
    ///
    /// # Errors
    /// `out` failed.
    pub fn write_json(&self, mut out: impl io::Write) -> io::Result<()> {
        files::write_buffered(&mut out, fmt::from_fn(|out| self.format_json(out)))
    }

    /// Saves the snapshot as JSON. The file is replaced whole or not at all. Its paths are allocated.
    ///
    /// # Errors
    /// The file, or a temporary one beside it, cannot be written.
    pub fn save(&self, path: impl AsRef<Path>) -> io::Result<()> {
        files::replace_file(path.as_ref(), &mut |file| self.write_json(file))
    }

    fn format_json(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        let mut json = Json::begin(out, self.stats().total_bytes)?;
        json.regions(self.regions())?;
        json.blocks(self.blocks().map(|block| (block, self.front_of(block))))?;
        if !self.map.ranges.is_empty() {
            json.array("pages", self.map.ranges.iter(), |out, &range| {
                let kind = match range.kind {
                    RangeKind::Metadata => "metadata",
                    RangeKind::Unused
                    | RangeKind::Block { state: BlockState::Free | BlockState::Cached, .. } => "free",
                    RangeKind::Slab { .. } => "size_class",
                    RangeKind::Block { .. } => "block",
                    RangeKind::Mapping => "mapping",
                };
                write!(out, "\"offset\":{},\"size\":{},\"kind\":\"{kind}\"", range.offset, range.size)?;
                let (RangeKind::Slab { .. }, (size, states)) = (range.kind, self.map.states_of(range)) else {
                    return Ok(());
                };
                let [free, cached] =
                    [BlockState::Free, BlockState::Cached].map(|state| listing::count(states, state));
                write!(out, ",\"block_size\":{size},\"free_blocks\":{free},\"cached_blocks\":{cached}")
            })?;
        }
        if let Some(resident) = self.stats().resident() {
            json.member("resident", format_args!("{{{}}}", members(resident)))?;
            json.array("resident_map", self.resident_cells().iter(), |out, cell| {
                write!(out, "\"offset\":{},{}", cell.offset, members(cell.parts))
            })?;
        }
        json.end(self.stats(), true)
    }
}
