//! What grew between two lines of a trace.

use super::sources::{Group, Sources};
use crate::failure::Failure;
use crate::read::trace::{Kind, Trace};
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// A group whose blocks differ at the two lines.
pub struct Change<'sources> {
    /// As it is at the later line; or at the earlier, if it is gone by then.
    pub group: Group<'sources>,
    /// The bytes and the blocks at the later line, and their increase.
    pub now: (usize, usize),
    pub grew: (i64, i64),
}

pub struct Growth<'sources> {
    pub lines: (u32, u32),
    /// What grew most comes first.
    pub changes: Vec<Change<'sources>>,
}

/// For each block that is live after `line`, the place of the operation that last made or resized it.
fn live_after(trace: &Trace, line: u32) -> Vec<usize> {
    let mut places = vec![None; trace.most_blocks];
    for (place, operation) in trace.operations.iter().enumerate().take_while(|(_, it)| it.line <= line) {
        if operation.kind != Kind::Failed {
            places[operation.block as usize] = Some(place).filter(|_| operation.kind != Kind::Free);
        }
    }
    places.into_iter().flatten().collect()
}

impl<'sources> Growth<'sources> {
    /// From just after one line to just after another: by default, from the run's start and to its end.
    pub fn of(
        trace: &Trace,
        sources: &'sources Sources<'_>,
        from: Option<u32>,
        to: Option<u32>,
    ) -> Result<Self, Failure> {
        let (first, last) = trace.lines().into_inner();
        let lines = (from.unwrap_or(first.saturating_sub(1)), to.unwrap_or(last));
        if lines.0 >= lines.1.min(last) || lines.1 < first {
            let cause = format_args!(
                "no operation is after line {} and up to line {}: this run has the lines {first} to {last}",
                lines.0, lines.1
            );
            return Err(Failure::of(&trace.name, cause));
        }
        let mut changes = BTreeMap::new();
        for group in sources.groups(&live_after(trace, lines.0)) {
            let grew = (-(group.bytes as i64), -(group.blocks as i64));
            changes.insert(group.key, Change { group, now: (0, 0), grew });
        }
        for group in sources.groups(&live_after(trace, lines.1)) {
            let lost = changes.get(&group.key).map_or((0, 0), |change| change.grew);
            let (now, grew) =
                ((group.bytes, group.blocks), (lost.0 + group.bytes as i64, lost.1 + group.blocks as i64));
            changes.insert(group.key, Change { group, now, grew });
        }
        let mut changes: Vec<Change<'_>> =
            changes.into_values().filter(|change| change.grew != (0, 0)).collect();
        changes.sort_by_key(|change| (Reverse(change.grew), change.group.first_line));
        Ok(Growth { lines, changes })
    }

    /// In bytes and in blocks.
    pub fn total(&self) -> (i64, i64) {
        self.changes.iter().fold((0, 0), |sum, change| (sum.0 + change.grew.0, sum.1 + change.grew.1))
    }
}
