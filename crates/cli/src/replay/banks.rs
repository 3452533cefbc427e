//! Telling from a trace's addresses that its heap had several banks.

use crate::read::trace::{Kind, Trace};
use std::collections::BTreeSet;

/// More groups of addresses than this are an operating system's mappings, and no banks.
const MOST_BANKS: usize = 8;
/// Addresses are rounded down by up to this many bytes, so that a long trace takes little memory.
const ROUNDING: u64 = 1 << 10;

/// The lowest address in each group of the recorded blocks. Groups are further apart than a whole heap of `len` bytes.
fn groups(trace: &Trace, len: u64) -> Vec<u64> {
    let made = trace.operations.iter().filter(|it| matches!(it.kind, Kind::Allocate | Kind::Resize));
    let mut blocks = BTreeSet::new();
    for operation in made {
        if !operation.slot().is_address() {
            return Vec::new();
        }
        let address = operation.slot().number;
        blocks.insert(address - address % len.next_power_of_two().min(ROUNDING));
    }
    let mut before = None::<u64>;
    let reach = len.max(trace.peak).saturating_add(ROUNDING);
    blocks
        .into_iter()
        .filter(|&address| before.replace(address).is_none_or(|before| address - before > reach))
        .collect()
}

/// What to say if the trace shows more banks than the replay has, whose `sizes` these are.
pub fn caveat(trace: &Trace, sizes: &[usize]) -> Option<(&'static str, String)> {
    let is_wide = |number: u64| number > u32::MAX.into();
    // A process has its blocks in many places, and that matters only if the replay is to explain a failure.
    if trace.operations.first().is_some_and(|it| is_wide(it.slot().number)) && trace.first_failed().is_none()
    {
        return None;
    }
    let groups = groups(trace, sizes.iter().sum::<usize>() as u64);
    (sizes.len() + 1..=MOST_BANKS).contains(&groups.len()).then(|| {
        let places = groups.iter().map(|address| format!("{address:#x}")).collect::<Vec<String>>().join(", ");
        let (count, replayed) = (groups.len(), sizes.len());
        let advice = "give the size of each to snug play, as in --heap 4K+8K";
        ("banks", format!("the recorded blocks lie in {count} regions, near {places}, and this replay has {replayed}: {advice}"))
    })
}
