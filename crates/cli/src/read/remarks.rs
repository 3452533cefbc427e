//! What a reader has to say of a file that it could read: the lines that it skipped, and its warnings.

use crate::failure::{excerpt, tell};
use snugalloc::inspect::count;
use std::fmt::Display;

/// The warnings about single lines that are given in full.
const SHOWN: usize = 20;

pub fn lost_lines(lost: u64) -> String {
    format!("{} of the trace {} lost", count(lost, "line"), if lost == 1 { "was" } else { "were" })
}

#[derive(Debug, Default)]
pub struct Remarks {
    name: String,
    /// The lines that have text, but nothing that was used.
    pub skipped: u64,
    first_skipped: Option<(u32, String)>,
    about_lines: Vec<(u32, String)>,
    /// The line of the first warning that is not shown, and their count.
    unshown: Option<(u32, u64)>,
    about_all: Vec<(u32, String)>,
}

impl Remarks {
    pub fn about(name: &str) -> Self {
        Remarks { name: name.into(), ..Remarks::default() }
    }

    pub fn skip(&mut self, line: u32, text: &str) {
        self.skipped += 1;
        if self.first_skipped.as_ref().is_none_or(|(first, _)| line < *first) {
            self.first_skipped = Some((line, excerpt(text.trim())));
        }
    }

    /// Its line, and its start.
    pub fn first_skipped(&self) -> Option<&(u32, String)> {
        self.first_skipped.as_ref()
    }

    /// A warning of a kind that a file may have by the thousand.
    pub fn warn(&mut self, line: u32, text: impl Display) {
        if self.about_lines.len() < SHOWN {
            self.about_lines.push((line, text.to_string()));
        } else {
            self.unshown.get_or_insert((line, 0)).1 += 1;
        }
    }

    /// A warning that is always shown.
    pub fn insist(&mut self, line: u32, text: impl Display) {
        self.about_all.push((line, text.to_string()));
    }

    pub fn warnings(&self) -> Vec<String> {
        let skipped = (self.first_skipped.iter()).map(|(line, text)| {
            (*line, format!("skipped {} in all, from {text}", count(self.skipped, "line")))
        });
        let unshown = self
            .unshown
            .map(|(line, more)| (line, format!("{}, from here on", count(more, "more such warning"))));
        let mut about_lines = self.about_lines.clone();
        about_lines.sort_by_key(|&(line, _)| line);
        let all = about_lines.into_iter().chain(unshown).chain(skipped).chain(self.about_all.iter().cloned());
        all.map(|(line, text)| format!("{}:{line}: warning: {text}", self.name)).collect()
    }

    pub fn tell(&self) {
        self.warnings().iter().for_each(tell);
    }
}
