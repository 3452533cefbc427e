//! Checking that a dumped heap's bitmaps, lists and trees hold exactly its free blocks.

use super::find::Found;
use super::layout::{Finding, GRANULE, HEADER, Header, Index, LEFT, NEXT, PREVIOUS, RIGHT, Rest, UP};
use super::memory::Memory;
use snugalloc::Fault;
use std::collections::BTreeMap;
use std::ops::Range;

struct Check<'dump> {
    memory: &'dump Memory,
    index: &'dump Index,
    rest: &'dump Rest,
    /// The start and the size of each free block that has not yet been met. So no link is followed twice.
    unmet: &'dump mut BTreeMap<u64, u64>,
}

impl Check<'_> {
    /// The address of the head of the list for `size`.
    fn head(&self, size: u64) -> u64 {
        self.index.table.start + size / GRANULE * HEADER
    }

    /// Whether `link` ends a list.
    fn is_end(&self, link: u64) -> bool {
        link != 0 && self.index.target(link) == self.index.table.start - HEADER
    }

    fn examine_bitmap(&self, least_indexed: u64) -> Result<(), Finding> {
        let Check { memory, index, .. } = self;
        let (word, lists) = (memory.machine.word, index.bound / GRANULE);
        let (bits, end) = (8 * word, lists + index.bands);
        let word_of = |bin: u64| memory.word(index.bitmap + bin / bits * word);
        let is_filled = |bin: u64| match bin.checked_sub(lists) {
            Some(band) => memory.u32(index.roots + band * HEADER) != 0,
            None => !self.is_end(memory.u32(self.head(bin * GRANULE))),
        };
        // On 64 bits, the words in front of a bitmap of several words tell which of those are not zero.
        let summary_agrees = |bin: u64| {
            let summary = memory.word(index.bitmap - 8 - bin / 4096 * 8) >> (bin / 64 % 64);
            if end - bin < 64 { summary == 1 } else { (summary & 1 == 1) == (word_of(bin) != 0) }
        };
        let agrees = (least_indexed / GRANULE..end)
            .all(|bin| is_filled(bin) == (word_of(bin) >> (bin % bits) & 1 == 1))
            && word_of(end) >> (end % bits) == 1
            && (word < 8 || end < 64 || (0..=end).step_by(64).all(summary_agrees));
        if agrees { Ok(()) } else { Err((Fault::Index, index.table.start)) }
    }

    /// Meets the large blocks that are in no tree.
    fn examine_spares(&mut self) -> Result<(), Finding> {
        let unplanted = self.rest.unplanted.iter().map(|&link| (self.index.target(link), None));
        for (start, size) in
            self.index.spare.map(|(start, size)| (start, Some(size))).into_iter().chain(unplanted)
        {
            let is_right = |&real: &u64| real >= self.index.bound && size.is_none_or(|size| size == real);
            self.unmet.remove(&start).filter(is_right).ok_or((Fault::Index, 0))?;
        }
        Ok(())
    }

    fn examine_list(&mut self, size: u64) -> Result<(), Finding> {
        let (mut link, mut ahead) = (self.memory.u32(self.head(size)), None);
        while !self.is_end(link) {
            let start = self.index.target(link);
            if self.unmet.remove(&start) != Some(size) {
                return Err((Fault::List, ahead.unwrap_or(self.index.table.start)));
            }
            // The first block's link back means nothing.
            let back = self.memory.u32(start + PREVIOUS);
            if back == 0 || ahead.is_some_and(|ahead| self.index.target(back) != ahead) {
                return Err((Fault::List, start));
            }
            (link, ahead) = (self.memory.u32(start + NEXT), Some(start));
        }
        Ok(())
    }

    /// Walks a band's tree in order of size.
    fn examine_tree(&mut self, band: u64) -> Result<(), Finding> {
        let Check { memory, index, rest, .. } = *self;
        let belongs = |size: &u64| {
            *size >= index.bound.max(index.floor)
                && index.bands - 1 - (index.bands * index.bound - 1) / size == band
        };
        // The nodes whose left side is under way, each with its size and the black nodes down to it.
        let mut path: Vec<(u64, u64, u32)> = Vec::new();
        let (mut slot, mut parent, mut blacks) = (index.roots + band * HEADER, None::<u64>, 0);
        let (mut height, mut last_size) = (None, 0);
        let is_red = |node: u64| Header(memory.u32(node)).is_red();
        loop {
            let above = (Fault::Tree, parent.unwrap_or(index.table.start));
            if let link @ 1.. = memory.u32(slot) {
                let node = index.target(link);
                let size = self.unmet.remove(&node).filter(belongs).ok_or(above)?;
                let may_be_red = rest.is_unbalanced || parent.is_some_and(|parent| !is_red(parent));
                if index.slot(memory.u32(node + UP)) != slot || (is_red(node) && !may_be_red) {
                    return Err((Fault::Tree, node));
                }
                blacks += u32::from(!is_red(node));
                path.push((node, size, blacks));
                (slot, parent) = (node + LEFT, Some(node));
                continue;
            }
            if *height.get_or_insert(blacks) != blacks && !rest.is_unbalanced {
                return Err(above);
            }
            let Some((node, size, depth)) = path.pop() else { return Ok(()) };
            if size < last_size {
                return Err((Fault::Tree, node));
            }
            (slot, parent, blacks, last_size) = (node + RIGHT, Some(node), depth, size);
        }
    }
}

/// `indexable` has the start and the size of each free block that should be in an index. On 64 bits a heap has an index for each
/// 16 GiB in which it has memory, the first of which is its `home`.
pub fn examine(
    memory: &Memory,
    heap: &Found,
    home: &Index,
    mut indexable: BTreeMap<u64, u64>,
) -> Result<(), Finding> {
    let is_extra = |bytes: &Range<u64>| {
        heap.regions.iter().any(|it| it.extra.start <= bytes.start && bytes.end <= it.extra.end)
    };
    let mut next = Some(home.clone());
    for _ in &heap.regions {
        let index = &next.filter(|index| is_extra(&index.table)).ok_or((Fault::Index, 0))?;
        let rest = &Rest::of(memory, index, heap.build);
        let mut check = Check { memory, index, rest, unmet: &mut indexable };
        check.examine_bitmap(heap.build.least_indexed())?;
        check.examine_spares()?;
        (GRANULE..index.bound).step_by(GRANULE as usize).try_for_each(|size| check.examine_list(size))?;
        (0..index.bands).try_for_each(|band| check.examine_tree(band))?;
        if rest.next_index == 0 {
            return if indexable.is_empty() { Ok(()) } else { Err((Fault::Index, 0)) };
        }
        next = Index::at(memory, rest.next_index).filter(|index| is_extra(&(index.address..index.address)));
    }
    Err((Fault::Index, 0))
}
