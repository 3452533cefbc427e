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

/// Each ring in the `dump` is a run. A call's number stands for its line.
pub fn read_dump(name: &str, dump: &[u8]) -> Result<(Vec<Trace>, Remarks), Failure> {
    let mut reader = Reader::new(name);
    for records in ring::all_in(dump) {
        reader.end_run()?;
        for record in records.map_err(|cause| Failure::of(name, cause))? {
            let line = record.number;
            reader.take(entry(record, line))?;
        }
    }
    reader.finish()
}
