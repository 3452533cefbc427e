//! One run of a program, as operations that are known to be valid.

use super::syntax::{MAX_ALIGN, MAX_SIZE, Slot};
use snugalloc::inspect::count;
use std::ops::RangeInclusive;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Allocate,
    Resize,
    Free,
    /// A request that failed when the trace was recorded. It changes nothing.
    Failed,
}

/// One line. The slot, size and alignment are the block's afterwards, or at its end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Operation {
    pub kind: Kind,
    align_bits: u8,
    is_hex: bool,
    pub line: u32,
    /// Which of the blocks that are live at once this is: below the trace's `most_blocks`.
    pub block: u32,
    size: u32,
    slot: u64,
}

impl Operation {
    pub(super) fn new(kind: Kind, slot: Slot, (size, align): (u64, u64), block: u32, line: u32) -> Self {
        let (size, align_bits) = (size.min(MAX_SIZE) as u32, align.min(MAX_ALIGN).ilog2() as u8);
        Operation { kind, align_bits, is_hex: slot.is_hex, line, block, size, slot: slot.number }
    }

    pub fn size(self) -> usize {
        self.size as usize
    }

    pub fn align(self) -> usize {
        1 << self.align_bits
    }

    pub fn slot(self) -> Slot {
        Slot { number: self.slot, is_hex: self.is_hex }
    }

    /// What it asks for.
    pub fn describe(self) -> String {
        let (size, align, slot) = (count(self.size(), "byte"), self.align(), self.slot());
        match self.kind {
            Kind::Allocate => format!("allocating {size} at alignment {align} for slot {slot}"),
            Kind::Resize => format!("resizing slot {slot} to {size}"),
            Kind::Free => format!("freeing slot {slot}"),
            Kind::Failed => format!("a request for {size} at alignment {align}"),
        }
    }
}

/// The operations from one start of the program to the next.
#[derive(Debug, Default)]
pub struct Trace {
    /// The file's.
    pub name: String,
    pub operations: Vec<Operation>,
    pub most_blocks: usize,
    pub max_align: usize,
    /// The most requested bytes that are live at once, and the line and the place of what first reaches them.
    pub peak: u64,
    pub peak_line: u32,
    pub peak_place: usize,
    /// Whether the program ran before the capture began, so that some of its blocks are not known.
    pub starts_late: bool,
    /// The operations that its marks show to be missing after that.
    pub lost: u64,
    /// Each different list of return addresses, the innermost first.
    pub stacks: Vec<Vec<u64>>,
    /// For the operations that have such a list: their place, and its. In order.
    pub(super) stack_of: Vec<(u32, u32)>,
}

impl Trace {
    pub fn lines(&self) -> RangeInclusive<u32> {
        let line = |operation: Option<&Operation>| operation.map_or(0, |operation| operation.line);
        line(self.operations.first())..=line(self.operations.last())
    }

    /// Which of the `stacks` the operation at `place` has.
    pub fn stack_at(&self, place: usize) -> Option<usize> {
        let found = self.stack_of.binary_search_by_key(&place, |&(operation, _)| operation as usize);
        found.ok().map(|found| self.stack_of[found].1 as usize)
    }

    /// The requests that failed when they were recorded.
    pub fn failed_count(&self) -> usize {
        self.operations.iter().filter(|operation| operation.kind == Kind::Failed).count()
    }

    /// The place of the first request that failed when it was recorded.
    pub fn first_failed(&self) -> Option<usize> {
        self.operations.iter().position(|operation| operation.kind == Kind::Failed)
    }
}
