//! Which of a capture's runs an answer is about, and how far it can be trusted.

use super::search::Search;
use super::{Arena, banks};
use crate::failure::Failure;
use crate::progress::Progress;
use crate::read::remarks::lost_lines;
use crate::read::trace::{Capture, Trace};
use snugalloc::Fit;
use std::cmp::Reverse;

#[derive(Clone, Copy)]
pub struct Chosen<'capture> {
    pub capture: &'capture Capture,
    /// Counted from 1.
    pub number: usize,
    /// Why this one.
    reason: &'static str,
}

/// The runs' numbers, from the highest peak down.
fn by_peak(capture: &Capture) -> Vec<usize> {
    let mut numbers: Vec<usize> = (1..=capture.runs.len()).collect();
    numbers.sort_by_key(|&number| {
        Reverse((capture.runs[number - 1].peak, capture.runs[number - 1].operations.len()))
    });
    numbers
}

impl<'capture> Chosen<'capture> {
    pub fn numbered(capture: &'capture Capture, number: usize) -> Result<Self, Failure> {
        let count = capture.runs.len();
        let cause = format_args!("there is no run {number}: it has {count}, counted from 1");
        let chosen = Chosen { capture, number, reason: "as asked" };
        if (1..=count).contains(&number) {
            Ok(chosen)
        } else {
            Err(Failure::of(&capture.runs[0].name, cause))
        }
    }

    /// The run that needs the largest heap, and its least.
    pub fn largest(capture: &'capture Capture, fit: Fit) -> Result<(Self, u64), Failure> {
        let (mut largest, mut least) = (Chosen { capture, number: 0, reason: "the largest" }, 0);
        for number in by_peak(capture) {
            let mut search = Search::new(std::slice::from_ref(&capture.runs[number - 1]), fit);
            if (least == 0 || !search.finishes(least)?)
                && let own = search.least()?
                && own > least
            {
                (largest.number, least) = (number, own);
            }
        }
        Ok((largest, least))
    }

    /// The largest run; or, if that finishes in a heap with these `banks`, any that does not.
    pub fn for_heap(capture: &'capture Capture, banks: &[usize], fit: Fit) -> Result<Self, Failure> {
        if capture.runs.len() == 1 {
            return Self::numbered(capture, 1);
        }
        let (largest, _) = Self::largest(capture, fit)?;
        if banks.is_empty() {
            return Ok(largest);
        }
        let others = by_peak(capture).into_iter().filter(|&number| number != largest.number);
        let others = others.map(|number| Chosen { capture, number, reason: "which fails in this heap" });
        for chosen in [largest].into_iter().chain(others) {
            if Arena::default().failing_start(chosen.trace(), banks, fit, &mut Progress::new())?.is_some() {
                return Ok(chosen);
            }
        }
        Ok(largest)
    }

    pub fn trace(self) -> &'capture Trace {
        &self.capture.runs[self.number - 1]
    }

    /// What must be said beside an answer about a heap with `banks` of these sizes: a word or two, and the rest.
    pub fn caveats(self, banks: &[usize]) -> Vec<(&'static str, String)> {
        let (trace, runs, mut caveats) = (self.trace(), &self.capture.runs, Vec::new());
        if runs.len() > 1 {
            let (number, count, (first, last)) = (self.number, runs.len(), trace.lines().into_inner());
            caveats.push((
                "run",
                format!("{number} of {count} runs, {} (lines {first} to {last})", self.reason),
            ));
        }
        let has_failed = |run: &Trace| run.first_failed().is_some();
        if let Some(other) = runs.iter().position(has_failed).filter(|_| !has_failed(trace)) {
            caveats.push((
                "elsewhere",
                format!("a request failed on the device: see snug play --run {}", other + 1),
            ));
        }
        if trace.starts_late {
            caveats
                .push(("lower bound", "the capture starts mid-run, so older blocks are not counted".into()));
        }
        if trace.lost > 0 {
            caveats.push(("estimate", lost_lines(trace.lost)));
        }
        caveats.extend(banks::caveat(trace, banks));
        caveats
    }
}
