//! Telling `donef 0x2000`, a message and a free, from `conf 0x2000`, by what becomes of the slot next.

use super::sieve::{Finding, Lead};
use std::collections::HashMap;

/// A finding, and its line.
pub struct Entry {
    pub finding: Finding,
    pub line: u32,
    pub has_ending: bool,
    /// The line's text, unless it surely is an operation.
    pub text: String,
}

/// Holds back the rest of a run, once it has an operation that may only be the end of a word.
#[derive(Default)]
pub struct Doubts(Vec<Entry>);

impl Doubts {
    /// Gives `entry` back if nothing is in doubt.
    pub fn pass(&mut self, entry: Entry) -> Option<Entry> {
        if self.0.is_empty() && !matches!(entry.finding, Finding::Unmarked(_, Lead::Word)) {
            return Some(entry);
        }
        self.0.push(entry);
        None
    }

    /// What was held back. The doubtful operations that a later one contradicts have become suspects.
    pub fn settle(&mut self) -> Vec<Entry> {
        let mut must_be_live: HashMap<u64, bool> = HashMap::new();
        for Entry { finding, .. } in self.0.iter_mut().rev() {
            let Finding::Unmarked(statement, lead) = *finding else { continue };
            let [before, after] = <[_; 2]>::from(statement.slots()).map(|slot| slot.map(|slot| slot.number));
            let next_use = |slot: Option<u64>| slot.and_then(|slot| must_be_live.get(&slot).copied());
            let is_contradicted =
                next_use(after) == Some(false) || (before != after && next_use(before) == Some(true));
            if lead == Lead::Word && is_contradicted {
                *finding = Finding::Suspect;
            } else {
                must_be_live.extend(after.map(|slot| (slot, false)));
                must_be_live.extend(before.map(|slot| (slot, true)));
            }
        }
        std::mem::take(&mut self.0)
    }
}
