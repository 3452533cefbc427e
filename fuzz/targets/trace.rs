//! Any bytes as a trace and as a snapshot. A reader names a line, or gives what is valid.
#![no_main]
#![expect(dead_code, unused_imports, reason = "the rest of the program is not here")]

#[path = "../../crates/cli/src/failure.rs"]
mod failure;
#[path = "../../crates/cli/src/progress.rs"]
mod progress;
#[path = "../../crates/cli/src/read"]
mod read {
    pub mod colour;
    pub mod input;
    pub mod remarks;
    pub mod ring;
    pub mod snapshot;
    pub mod trace;
}

use failure::Failure;
use read::input::Input;
use read::trace::{Capture, Kind, Trace};

fn expect_a_line(failure: Failure) {
    assert!(failure.to_string().split(':').nth(1).is_some_and(|line| line.parse::<u32>().is_ok()));
}

/// It uses only live blocks, and its peak is theirs.
fn expect_valid(trace: &Trace) {
    let (mut live, mut bytes, mut peak): (Vec<Option<usize>>, usize, usize) =
        (vec![None; trace.most_blocks], 0, 0);
    for operation in trace.operations.iter().filter(|operation| operation.kind != Kind::Failed) {
        let new = (operation.kind != Kind::Free).then(|| operation.size());
        let old = std::mem::replace(&mut live[operation.block as usize], new);
        assert_eq!(old.is_some(), operation.kind != Kind::Allocate);
        bytes = bytes + new.unwrap_or(0) - old.unwrap_or(0);
        peak = peak.max(bytes);
    }
    assert!(peak as u64 == trace.peak && !trace.operations.is_empty());
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let input = || Input::new("t".into(), Box::new(std::io::Cursor::new(bytes.to_vec())));
    input().and_then(Capture::read).map_or_else(expect_a_line, |it| it.runs.iter().for_each(expect_valid));
    if let Ok((read::snapshot::Saved { snapshot, .. }, _)) = input().and_then(read::snapshot::read) {
        assert!(snapshot.blocks().all(|block| block.offset + block.size <= snapshot.stats().total_bytes));
    }
});
