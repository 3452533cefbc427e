//! How a replay ended, and which requests failed on the way.

use super::diagnosis::Diagnosis;
use super::{Replay, banks};
use crate::failure::Failure;
use crate::read::trace::{Operation, Trace};
use snugalloc::inspect::Snapshot;

/// A request that failed, in the replay or when it was recorded.
pub struct Shortage {
    pub operation: Operation,
    /// Among the trace's.
    pub place: usize,
    /// Why, and the heap then. One that failed when it was recorded may fit here.
    pub cause: Option<(Diagnosis, Snapshot)>,
    /// The blocks that were live, as `Replay::live` gives them.
    pub live: Vec<usize>,
}

pub struct Outcome<'trace> {
    pub trace: &'trace Trace,
    /// The size of the heap, and whether that was the user's choice.
    pub len: usize,
    pub has_its_real_size: bool,
    /// The size of each of its banks.
    pub banks: Vec<usize>,
    /// The number of operations played.
    pub done: usize,
    /// The first request that failed when it was recorded, if the replay got there.
    pub recorded: Option<Shortage>,
    /// The request that ended the replay.
    pub failed: Option<Shortage>,
    /// The blocks that are live at the end.
    pub live: Vec<usize>,
}

fn shortage(
    replay: &Replay<'_>,
    operation: Operation,
    cause: Option<Diagnosis>,
) -> Result<Shortage, Failure> {
    let cause = cause.map(|cause| replay.heap().snapshot().map(|heap| (cause, heap))).transpose();
    let cause = cause.map_err(|error| Failure::of("snug", error))?;
    Ok(Shortage { operation, place: replay.done(), cause, live: replay.live() })
}

impl<'trace> Outcome<'trace> {
    /// Plays all of `replay`, which is of `trace`.
    pub fn of(
        trace: &'trace Trace,
        mut replay: Replay<'_>,
        has_its_real_size: bool,
    ) -> Result<Self, Failure> {
        let recorded = trace.first_failed().filter(|&place| replay.advance(place)).map(|place| {
            let operation = trace.operations[place];
            shortage(&replay, operation, has_its_real_size.then(|| replay.diagnose(operation)).flatten())
        });
        replay.finish();
        let failed = replay.next().map(|it| shortage(&replay, it, Some(replay.diagnose_failed(it))));
        let (recorded, failed, live) = (recorded.transpose()?, failed.transpose()?, replay.live());
        Ok(Outcome {
            trace,
            len: replay.len,
            banks: replay.banks.clone(),
            has_its_real_size,
            done: replay.done(),
            recorded,
            failed,
            live,
        })
    }

    /// The failure that matters most.
    pub fn shortage(&self) -> Option<&Shortage> {
        self.failed.as_ref().or(self.recorded.as_ref())
    }

    /// Why a request that failed when it was recorded has no cause here.
    pub fn excuse(&self) -> String {
        if self.has_its_real_size {
            let doubt =
                banks::caveat(self.trace, &self.banks).map_or("", |_| ", but the device's had more banks");
            format!("It would have fitted in this heap of {} bytes{doubt}.", self.len)
        } else {
            "Give that heap's size with --heap to see why.".into()
        }
    }
}
