//! Version 1 of what a fixed heap keeps in memory: its own fields, the record of each region, and the header of each block.

use super::memory::Memory;
use snugalloc::Fault;
use std::ops::Range;

pub const VERSION: u64 = 1;
/// The bytes of a header, a footer or a link.
pub const HEADER: u64 = 4;
pub const GRANULE: u64 = 8;
/// The room of a region's record.
pub const RECORD: u64 = 24;
/// Where a free block has its links: two in a list, or three in a tree.
pub const PREVIOUS: u64 = 4;
pub const NEXT: u64 = 8;
pub const UP: u64 = 4;
pub const LEFT: u64 = 8;
pub const RIGHT: u64 = 12;

/// A fault and its address, which is zero if it has no place.
pub type Finding = (Fault, u64);

/// The allocator's checksum.
pub fn digest(values: &[u64]) -> u32 {
    const SCRAMBLE: u32 = 0x9e37_79b1;
    values.iter().fold(0x6a09_e667, |sum: u32, &value| {
        let folded = value as u32 ^ ((value >> 32) as u32).wrapping_mul(SCRAMBLE);
        (sum ^ folded).wrapping_mul(SCRAMBLE).rotate_left(15)
    })
}

/// What the layout depends on in a build.
#[derive(Clone, Copy, PartialEq)]
pub struct Build {
    pub is_hardened: bool,
    /// Whether it is for a target with no operating system.
    pub is_for_device: bool,
}

impl Build {
    /// From the shortest fields to the longest.
    pub const ALL: [Build; 4] = [Build::of(0), Build::of(1), Build::of(3), Build::of(2)];

    const fn of(format: u64) -> Self {
        Build { is_hardened: format & 1 != 0, is_for_device: format & 2 != 0 }
    }

    /// The least free block that is in the index.
    pub fn least_indexed(self) -> u64 {
        if self.is_hardened { 24 } else { 16 }
    }
}

#[derive(Clone, Copy)]
pub struct Header(pub u64);

impl Header {
    pub fn size(self) -> u64 {
        self.0 & !7
    }

    pub fn is_free(self) -> bool {
        self.0 & 1 != 0
    }

    /// Whether it is a used block's or the sentinel, and says that the block before it is free.
    pub fn follows_free(self) -> bool {
        self.0 & 3 == 2
    }

    /// Whether it is that of a free block that an aligned search has flagged.
    pub fn is_passed(self) -> bool {
        self.0 & 3 == 3
    }

    pub fn is_red(self) -> bool {
        self.0 & 4 != 0
    }
}

/// A record whose seal is whole.
#[derive(Clone)]
pub struct Region {
    pub version: u64,
    pub build: Build,
    /// The next region's record, or zero.
    pub next: u64,
    pub bytes: Range<u64>,
    /// The room for a table, and for the fields of a further index.
    pub extra: Range<u64>,
    /// From the first block to the sentinel.
    pub blocks: Range<u64>,
    /// In a hardened build, free memory below this is poisoned.
    pub poisoned_end: u64,
}

impl Region {
    pub fn at(memory: &Memory, address: u64) -> Option<Region> {
        Self::displaced(memory, address, address)
    }

    /// The record that belongs at `address`, if it is at `place`.
    pub fn displaced(memory: &Memory, place: u64, address: u64) -> Option<Region> {
        let field =
            |offset: u64, len: u64| memory.field(place.wrapping_add(memory.machine.word + offset), len);
        let format = Some(field(15, 1)).filter(|format| format >> 4 != 0)?;
        let (end, poisoned, seal, front, lead) =
            (field(0, 4), field(4, 4), field(8, 4), field(12, 2), field(14, 1));
        let (next, offsets) = (memory.word(place), end ^ u64::from((poisoned as u32).rotate_left(16)));
        let is_sealed = seal as u32 == digest(&[format << 24 | front << 8 | lead, offsets, address ^ next]);
        let is_possible = address.is_multiple_of(GRANULE)
            && lead < GRANULE
            && (RECORD + 1..=end).contains(&(front * GRANULE));
        let end =
            address.checked_add(end).filter(|&end| is_sealed && is_possible && (next == 0 || next >= end))?;
        let first = address + front * GRANULE - HEADER;
        Some(Region {
            version: format >> 4,
            build: Build::of(format),
            next,
            bytes: address.checked_sub(lead)?..end,
            extra: address + RECORD..first - HEADER,
            blocks: first..end / GRANULE * GRANULE - HEADER,
            poisoned_end: address.saturating_add(poisoned),
        })
    }
}

/// The fields of an index that are the same in every build. They are known by agreeing on where its table is.
#[derive(Clone)]
pub struct Index {
    pub address: u64,
    /// What links count from, on 64 bits.
    pub base: u64,
    /// How many bytes one step of a link is. On 32 bits a link is an address.
    stride: u64,
    pub table: Range<u64>,
    /// Where the bands' roots are in the table, and the bitmap's first word.
    pub roots: u64,
    pub bitmap: u64,
    /// Sizes below this have a list.
    pub bound: u64,
    pub bands: u64,
    /// No block in a tree is smaller.
    pub floor: u64,
    /// The start and the size of the large block that is in no tree.
    pub spare: Option<(u64, u64)>,
    pub has_flagged_holes: bool,
}

impl Index {
    pub fn at(memory: &Memory, address: u64) -> Option<Index> {
        let word = memory.machine.word;
        let field = |offset: u64, len: u64| memory.field(address.wrapping_add(3 * word + offset), len);
        let (bound, bands) = (field(8, 4), field(20, 2));
        // A table has five lists for every two bands.
        (bands > 0 && bands.is_multiple_of(2) && bound == bands / 2 * 5 * GRANULE).then_some(())?;
        let [end, bitmap, base] = [0, 1, 2].map(|number| memory.word(address.wrapping_add(number * word)));
        let (start, bins) = (end.checked_add(HEADER)?, bound / GRANULE + bands);
        let summaries = if bins < 64 { 0 } else { (bins / 4096 + 1) * 8 };
        let words = start.checked_add((bins * HEADER).next_multiple_of(GRANULE) + summaries)?;
        let mut index = Index {
            address,
            base,
            stride: if word == 8 { HEADER } else { 1 },
            table: start..words.checked_add((bins / 64 + 1) * 8)?,
            roots: start + bound / GRANULE * HEADER,
            bitmap,
            bound,
            bands,
            floor: field(4, 4),
            spare: None,
            has_flagged_holes: field(22, 2) != 0,
        };
        index.spare = (field(0, 4) != 0).then(|| (index.target(field(12, 4)), field(0, 4)));
        let agree =
            start.is_multiple_of(GRANULE) && bitmap == words && index.slot(field(16, 4)) == index.roots;
        agree.then_some(index)
    }

    /// The address that a link names.
    pub fn target(&self, link: u64) -> u64 {
        if self.stride == 1 { link } else { self.base.wrapping_add(link * self.stride) }
    }

    /// The address of the field that a slot names.
    pub fn slot(&self, bits: u64) -> u64 {
        self.target(bits).wrapping_add(RIGHT)
    }

    /// What a hardened build scrambles each trailer with, beside the block's address.
    pub fn owner(&self) -> u64 {
        if self.stride == 1 { self.base } else { self.base.wrapping_add(8 << 30) }
    }
}

/// The fields after those, whose places depend on the build. An index in a region has only the first three.
pub struct Rest {
    /// Whether a tree is still to be balanced.
    pub is_unbalanced: bool,
    /// The links to blocks that are still to be put in a tree.
    pub unplanted: Vec<u64>,
    /// The next index, or zero.
    pub next_index: u64,
    pub below_peak: u64,
    pub peak: u64,
    /// The bytes of all blocks, headers aside.
    pub capacity: u64,
    /// The lowest region's record, and that of the one added last.
    pub first: u64,
    pub newest: u64,
}

impl Rest {
    pub fn of(memory: &Memory, index: &Index, build: Build) -> Rest {
        let (word, mut offset) = (memory.machine.word, 3 * memory.machine.word + 24);
        let mut take = |len: u64, is_there: bool| {
            let place = offset.next_multiple_of(len);
            offset = if is_there { place + len } else { offset };
            if is_there { memory.field(index.address.wrapping_add(place), len) } else { 0 }
        };
        take(word, build.is_hardened);
        let [_, short, newer, older] = [(); 4].map(|()| take(4, build.is_for_device && !build.is_hardened));
        take(4, build.is_for_device);
        Rest {
            is_unbalanced: short != 0,
            unplanted: [newer, older].into_iter().filter(|&link| link != 0).collect(),
            next_index: take(word, word == 8),
            below_peak: take(word, true),
            peak: take(word, true),
            capacity: take(word, true),
            first: take(word, true),
            newest: take(word, true),
        }
    }
}
