//! What a profile tells in its comments, because pprof's format has no field for it. `docs/formats.md` lists them.

use super::pprof::{Mapping, Profile};
use crate::support::resident::Resident;
use std::collections::BTreeMap;
use std::format;
use std::string::String;
use std::vec::Vec;

/// Which blocks a profile shows as live.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    /// Those of this moment, at which the pins were measured.
    Now,
    /// Those of a program that ended without a word, so that no pins are known.
    Last,
    /// Those of the peak.
    Peak,
}

/// All is optional: another program may have written the profile, or merged it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Notes {
    /// Whether the live blocks are those of the peak.
    pub is_peak: bool,
    /// Whether its frames have yet to be named.
    pub is_raw: bool,
    /// The samples for which there was no memory.
    pub lost: u64,
    /// The id of the process.
    pub process: Option<u64>,
    /// When the profile began, in nanoseconds since 1970.
    pub started: Option<u64>,
    /// When the first profile of the same heap began.
    pub first_started: Option<u64>,
    /// A number that the profiles of one `snug run` share.
    pub run: Option<u64>,
    /// It is there if the pins were measured.
    pub resident: Option<Resident>,
    /// By each mapping's start, what the loader added to the addresses in its file.
    pub biases: BTreeMap<u64, u64>,
    /// The same way, a hash of the segments of each file that has no build id.
    pub shapes: BTreeMap<u64, u64>,
    /// The same way, 1 for each file that was not found when the frames were named.
    pub missing: BTreeMap<u64, u64>,
}

/// pprof does not print a comment that starts so.
const PREFIX: &str = "#snugalloc ";

impl Notes {
    /// One for each fact.
    #[must_use]
    pub fn to_comments(&self) -> Vec<String> {
        let facts = [
            ("peak", self.is_peak.then_some(1)),
            ("raw", self.is_raw.then_some(1)),
            ("lost", Some(self.lost).filter(|&lost| lost > 0)),
            ("process", self.process),
            ("started", self.started),
            ("first_started", self.first_started),
            ("run", self.run),
        ];
        let parts = self
            .resident
            .iter()
            .flat_map(|it| Resident::KEYS.into_iter().zip(it.parts().map(|it| Some(it as u64))));
        let mut comments: Vec<String> = facts
            .into_iter()
            .chain(parts)
            .filter_map(|(key, value)| Some(format!("{PREFIX}{key}={}", value?)))
            .collect();
        for (key, values) in [("bias", &self.biases), ("shape", &self.shapes), ("missing", &self.missing)] {
            comments.extend(values.iter().map(|(start, value)| format!("{PREFIX}{key}@{start}={value}")));
        }
        comments
    }

    /// Comments that are not ours are passed over.
    #[must_use]
    pub fn of<'a>(profile: &'a Profile) -> Self {
        let fact = |&place: &u64| {
            let comment: &'a str = profile.string_table.get(usize::try_from(place).ok()?)?;
            let (key, value) = comment.strip_prefix(PREFIX)?.split_once('=')?;
            Some((key, value.parse::<u64>().ok()?))
        };
        let facts: BTreeMap<&str, u64> = profile.comment.iter().filter_map(fact).collect();
        let get = |key: &str| facts.get(key).copied();
        let parts = Resident::KEYS.map(|key| usize::try_from(get(key)?).ok());
        let by_mapping = |front: &str| {
            facts
                .iter()
                .filter_map(|(key, &value)| Some((key.strip_prefix(front)?.parse().ok()?, value)))
                .collect()
        };
        Notes {
            is_peak: get("peak").is_some(),
            is_raw: get("raw").is_some(),
            lost: get("lost").unwrap_or(0),
            process: get("process"),
            started: get("started"),
            first_started: get("first_started"),
            run: get("run"),
            resident: (!parts.contains(&None))
                .then(|| Resident::from_parts(parts.map(Option::unwrap_or_default))),
            biases: by_mapping("bias@"),
            shapes: by_mapping("shape@"),
            missing: by_mapping("missing@"),
        }
    }

    /// What the loader added to the addresses in the file of `mapping`. With no note, those are taken for its offsets.
    #[must_use]
    pub fn bias_of(&self, mapping: &Mapping) -> u64 {
        let noted = self.biases.get(&mapping.memory_start).copied();
        noted.unwrap_or(mapping.memory_start.wrapping_sub(mapping.file_offset))
    }
}
