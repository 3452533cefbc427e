//! A `SnugAlloc`'s resident pages laid end to end, in cells of equal size. Address space that takes no memory is left out.

use crate::hosted::{BlockState, PageMap, PageRange, PageUse, RangeKind};
use crate::os::{MapError, MappedVec};
use crate::support::resident::Resident;
use core::ops::Range;

const MAX_CELLS: usize = 2048;
const LEAST_CELL: usize = 1024;

/// Not public API: the program `snug` shares it.
#[derive(Clone, Copy, Debug)]
pub struct ResidentCell {
    /// Where it starts, as a block's offset tells.
    pub offset: usize,
    /// Rounding counts as live.
    pub parts: Resident,
}

/// The places of the parts.
const LIVE: usize = 0;
const CACHED: usize = 2;
const IDLE: usize = 3;
const PINNED: usize = 4;
const RECORDS: usize = 5;

struct Cells {
    cells: MappedVec<ResidentCell>,
    size: usize,
    /// The bytes that the last one lacks.
    room: usize,
}

impl Cells {
    #[inline(never)]
    fn add(&mut self, mut offsets: Range<usize>, part: usize) -> Result<(), MapError> {
        while !offsets.is_empty() {
            if self.room == 0 {
                self.cells.push(ResidentCell { offset: offsets.start, parts: Resident::default() })?;
                self.room = self.size;
            }
            let len = offsets.len().min(self.room);
            if let Some(cell) = self.cells.last_mut() {
                let mut parts = cell.parts.parts();
                parts[part % Resident::PARTS] += len;
                cell.parts = Resident::from_parts(parts);
            }
            (self.room, offsets.start) = (self.room - len, offsets.start + len);
        }
        Ok(())
    }

    /// Adds what `range` has of `offsets`, which are taken pages.
    fn add_blocks(&mut self, map: &PageMap, range: PageRange, offsets: Range<usize>) -> Result<(), MapError> {
        let (size, states) = map.states_of(range);
        let only_caches_keep_it =
            matches!(range.kind, RangeKind::Slab { .. }) && !states.contains(&BlockState::Used);
        let within = |start: usize, end: usize| start.max(offsets.start)..end.min(offsets.end);
        let mut start = range.offset;
        for state in states {
            let part = match state {
                BlockState::Used => LIVE,
                BlockState::Free if !only_caches_keep_it => PINNED,
                BlockState::Free | BlockState::Cached => CACHED,
            };
            self.add(within(start, start + size), part)?;
            start += size;
        }
        self.add(within(start, range.offset + range.size), RECORDS)
    }
}

pub(super) fn cells_of(map: &PageMap) -> Result<MappedVec<ResidentCell>, MapError> {
    let total: usize = map.runs.iter().map(|run| run.size).sum();
    let size = total.div_ceil(MAX_CELLS).next_multiple_of(LEAST_CELL);
    let (mut cells, mut ranges) = (Cells { cells: MappedVec::default(), size, room: 0 }, &*map.ranges);
    for run in map.runs.iter() {
        let offsets = run.offset..run.offset + run.size;
        if run.used_for != PageUse::Taken {
            cells.add(offsets, if run.used_for == PageUse::Idle { IDLE } else { RECORDS })?;
            continue;
        }
        while let [first, rest @ ..] = ranges
            && first.offset + first.size <= offsets.start
        {
            ranges = rest;
        }
        for &range in ranges.iter().take_while(|range| range.offset < offsets.end) {
            cells.add_blocks(map, range, offsets.clone())?;
        }
    }
    Ok(cells.cells)
}
