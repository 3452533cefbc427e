//! What a profile tells in its comments, because pprof's format has no field for it. `docs/formats.md` lists them.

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
#[derive(Debug, Default, PartialEq)]
pub struct Notes {
    /// Whether the live blocks are those of the peak.
    pub is_peak: bool,
    /// The samples for which there was no memory.
    pub lost: u64,
    /// It is there if the pins were measured.
    pub resident: Option<Resident>,
    /// By each mapping's start, what the loader added to the addresses in its file.
    pub biases: BTreeMap<u64, u64>,
}

/// pprof does not print a comment that starts so.
const PREFIX: &str = "#snugalloc ";

impl Notes {
    /// One for each fact.
    #[must_use]
    pub fn to_comments(&self) -> Vec<String> {
        let resident =
            self.resident.iter().flat_map(|resident| Resident::KEYS.into_iter().zip(resident.parts()));
        (self.is_peak.then(|| format!("{PREFIX}peak=1")).into_iter())
            .chain((self.lost > 0).then(|| format!("{PREFIX}lost={}", self.lost)))
            .chain(resident.map(|(key, bytes)| format!("{PREFIX}{key}={bytes}")))
            .chain(self.biases.iter().map(|(start, bias)| format!("{PREFIX}bias@{start}={bias}")))
            .collect()
    }

    /// Comments that are not ours are passed over.
    pub fn from_comments<'a>(comments: impl Iterator<Item = &'a str>) -> Self {
        let fact = |comment: &'a str| {
            let (key, value) = comment.strip_prefix(PREFIX)?.split_once('=')?;
            Some((key, value.parse::<u64>().ok()?))
        };
        let facts: BTreeMap<&str, u64> = comments.filter_map(fact).collect();
        let parts = Resident::KEYS.map(|key| facts.get(key).and_then(|&bytes| usize::try_from(bytes).ok()));
        let bias = |(key, &bias): (&&str, &u64)| Some((key.strip_prefix("bias@")?.parse().ok()?, bias));
        Notes {
            is_peak: facts.contains_key("peak"),
            lost: facts.get("lost").copied().unwrap_or(0),
            resident: (!parts.contains(&None))
                .then(|| Resident::from_parts(parts.map(Option::unwrap_or_default))),
            biases: facts.iter().filter_map(bias).collect(),
        }
    }
}
