//! A ring's records as a trace's operations. They have numbers, so they are read as marked lines are.

use super::doubts::Entry;
use super::mark::Mark;
use super::reader::Reader;
use super::run::Trace;
use super::sieve::Finding;
use super::syntax::{Slot, Statement};
use crate::failure::Failure;
use crate::read::remarks::Remarks;
use crate::read::ring::{self, Call, Record};

pub fn entry(record: Record, line: u32) -> Entry {
    let slot = |number: u64| Slot { number, is_hex: true };
    let statement = match record.call {
        Call::Allocate { block, size, align } => Statement::Allocate { slot: slot(block), size, align },
        Call::Resize { block, size, new } => {
            Statement::Resize { slot: slot(block), size, new_slot: (new != block).then_some(slot(new)) }
        }
        Call::Free { block } => Statement::Free { slot: slot(block) },
        Call::Failed { size, align } => Statement::Failed { size, align },
    };
    let finding = Finding::Marked(statement, Mark { number: record.number, callers: record.callers });
    Entry { finding, line, has_ending: true, text: String::new() }
}

/// Each ring in the `dump` is a run, as far as it can be read. A call's number stands for its line.
pub fn read_dump(name: &str, dump: &[u8]) -> Result<(Vec<Trace>, Remarks), Failure> {
    let (mut reader, mut faults) = (Reader::new(name), Vec::new());
    for (records, outcome) in ring::all_in(dump) {
        reader.end_run()?;
        faults.extend(outcome.err().map(|cause| (records.last().map_or(1, |last| last.number), cause)));
        for record in records {
            let line = record.number;
            // Records in RAM have no checksum.
            let doubted =
                |failure: Failure| Failure::Input(format!("{failure}; or else the ring was overwritten"));
            reader.take(entry(record, line)).map_err(doubted)?;
        }
    }
    let unread = |failure: Failure| faults.first().map_or(failure, |(_, cause)| Failure::of(name, cause));
    let (runs, mut remarks) = reader.finish().map_err(unread)?;
    faults.iter().for_each(|(line, cause)| {
        remarks.insist(*line, format_args!("calls may be missing from here on: {cause}"))
    });
    Ok((runs, remarks))
}
