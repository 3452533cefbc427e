//! Where compaction has come to in an arena. Each field is a hint, and is verified before use.

use crate::hosted::common::size_class::{Class, SMALL_COUNT};
use core::ops::Range;

pub(crate) struct ClassProgress {
    /// The address below which the class's slabs were found full.
    pub(crate) full_below: usize,
    /// The start of the slab that was last made for moved blocks.
    pub(crate) newest: usize,
}

/// All zeros is a start.
pub(crate) struct Progress {
    /// What was left of the free block that was last cut from.
    pub(super) hole: Range<usize>,
    classes: [ClassProgress; SMALL_COUNT],
}

impl Progress {
    /// `class` is small.
    pub(crate) fn of(&mut self, class: Class) -> &mut ClassProgress {
        &mut self.classes[class.index() % SMALL_COUNT]
    }
}
