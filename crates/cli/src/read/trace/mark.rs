//! The mark that a recorder ends a line with: `#NUMBER[@CALLER,...]~CHECKSUM`.

use crate::read::ring::CRC;
use std::ops::Range;

#[derive(Debug, PartialEq)]
pub struct Mark {
    /// Counts a run's operations from 1.
    pub number: u32,
    /// Return addresses, the innermost first.
    pub callers: Vec<u64>,
}

/// A mark in a line, which is not yet known to be right.
pub struct Found {
    pub mark: Mark,
    pub place: Range<usize>,
    checksum: u16,
}

impl Found {
    /// The first in `text`.
    pub fn first(text: &str) -> Option<Found> {
        text.match_indices('~').find_map(|(tilde, _)| {
            let start =
                text[..tilde].trim_end_matches(|it: char| it.is_ascii_hexdigit() || "@,".contains(it));
            let (fields, start) = (&text[start.len()..tilde], start.strip_suffix('#')?.len());
            let (number, callers) = fields.split_once('@').unwrap_or((fields, ""));
            let callers = callers.split_terminator(',').map(|caller| u64::from_str_radix(caller, 16).ok());
            let mark = Mark { number: number.parse().ok()?, callers: callers.collect::<Option<Vec<u64>>>()? };
            let checksum = u16::from_str_radix(text.get(tilde + 1..tilde + 5)?, 16).ok()?;
            Some(Found { mark, place: start..tilde + 5, checksum })
        })
    }

    /// Whether the recorder's line began at `start` in the `text` that it was found in. Case and spacing do not count.
    pub fn vouches_for(&self, text: &str, start: usize) -> bool {
        let mut digest = CRC.digest();
        let letters = text[start..self.place.end - 5].bytes().filter(|byte| !byte.is_ascii_whitespace());
        letters.for_each(|byte| digest.update(&[byte.to_ascii_lowercase()]));
        digest.finalize() == self.checksum
    }
}
