//! The blocks of a heap in a dump, checked as `check()` does. After a bad header, the walk looks for a place to go on from.

use super::find::Found;
use super::index;
use super::layout::{Finding, GRANULE, HEADER, Header, LEFT, RECORD, RIGHT, Region, UP, VERSION, digest};
use super::memory::Memory;
use crate::failure::Failure;
use snugalloc::inspect::Snapshot;
use snugalloc::{Block, Fault};
use std::collections::BTreeMap;
use std::ops::Range;

/// After damage, a place is taken for a header if this many sound blocks follow in a row, or all that the region has left.
const CONVINCING_RUN: usize = 8;
/// How many bytes are quoted from each end of a block.
const QUOTED: u64 = 16;

/// What a hardened build fills free memory with, and puts after the caller's bytes.
const POISON: u8 = 0xdf;
const CANARY: u8 = 0xc7;
const MOST_CANARY: u64 = 64;
/// Where the checksum of a free block's links is, in a hardened build.
const SEAL: u64 = 16;

/// A block, with the bytes at its two ends.
pub struct Excerpt {
    pub address: u64,
    pub block: Block,
    pub front: Vec<u8>,
    /// None of these is in the front.
    pub back: Vec<u8>,
}

pub struct Damage {
    pub fault: Fault,
    pub address: u64,
    /// Counted as a block's is.
    pub offset: u64,
    /// The value at the address, if that is a header that cannot be followed.
    pub bad_header: Option<u64>,
    /// The block that has the address, and the last one before that.
    pub holder: Option<Excerpt>,
    pub before: Option<Excerpt>,
}

/// A heap, as far as it could be read.
pub struct DumpedHeap {
    /// That of the variable that it is in.
    pub name: String,
    pub is_hardened: bool,
    pub regions: Vec<Range<u64>>,
    /// The most bytes that were ever in use, unless the heap's own fields are lost.
    pub peak: Option<u64>,
    pub snapshot: Snapshot,
    /// The first fault, in the order in which `check()` looks.
    pub damage: Option<Damage>,
    /// The stretches in which no blocks could be told apart.
    pub gaps: Vec<Range<u64>>,
}

struct Walk<'dump> {
    memory: &'dump Memory,
    heap: &'dump Found,
    /// Each with the address of its header.
    blocks: Vec<(u64, Block)>,
    gaps: Vec<Range<u64>>,
    first_finding: Option<Finding>,
}

impl Walk<'_> {
    fn offset_of(&self, address: u64) -> u64 {
        let below = |Region { bytes, .. }: &Region| address.clamp(bytes.start, bytes.end) - bytes.start;
        self.heap.regions.iter().map(below).sum()
    }

    /// The header of the block or the sentinel at `start`, if the walk can go on from it. `follows_free` is what is known of the
    /// block before.
    fn header(&self, region: &Region, start: u64, follows_free: Option<bool>) -> Result<Header, Fault> {
        let (header, room) = (Header(self.memory.u32(start)), region.blocks.end - start);
        if header.size() > room || (room == 0 && (header.is_free() || header.is_red())) {
            return Err(Fault::Bounds);
        }
        if room > 0 && (header.size() == 0 || (header.is_red() && !header.is_free())) {
            return Err(Fault::Header);
        }
        if follows_free.is_some_and(|is_so| is_so != header.follows_free()) {
            return Err(Fault::Neighbour);
        }
        let may_be_passed = self.heap.fields.as_ref().is_none_or(|(index, _)| index.has_flagged_holes);
        let footer = || self.memory.u32(start + header.size() - HEADER);
        if header.is_free() && (footer() != header.size() || (header.is_passed() && !may_be_passed)) {
            return Err(Fault::Footer);
        }
        Ok(header)
    }

    fn begins_a_run(&self, region: &Region, mut start: u64) -> bool {
        let mut follows_free = None;
        for _ in 0..CONVINCING_RUN {
            match self.header(region, start, follows_free) {
                // A damaged sentinel says nothing against the blocks that lead to it.
                _ if start == region.blocks.end => break,
                Ok(header) => (start, follows_free) = (start + header.size(), Some(header.is_free())),
                Err(_) => return false,
            }
        }
        true
    }

    /// Checks the poison and the seal of a free block, in a hardened build.
    fn examine_free(&self, region: &Region, start: u64, size: u64) -> Result<(), Finding> {
        let is_indexed = size >= self.heap.build.least_indexed();
        let interior = start + if is_indexed { SEAL + HEADER } else { HEADER };
        let written =
            self.memory.first_other_than(POISON, interior..region.poisoned_end.min(start + size - HEADER));
        written.map_or(Ok(()), |address| Err((Fault::WriteAfterFree, address)))?;
        let [up, left, right, seal] =
            [UP, LEFT, RIGHT, SEAL].map(|offset| self.memory.u32(start.saturating_add(offset)));
        let is_sealed = seal == u64::from(digest(&[start, size, up, left, right]) | 1);
        if is_indexed && !is_sealed { Err((Fault::List, start)) } else { Ok(()) }
    }

    /// Checks the canary and the trailer of a used block, in a hardened build.
    fn examine_used(&self, start: u64, size: u64) -> Result<(), Finding> {
        let Some((index, _)) = &self.heap.fields else { return Ok(()) };
        let (payload, trailer) = (start + HEADER, start + size - HEADER);
        let unused = self.memory.u32(trailer) ^ u64::from(digest(&[payload, index.owner()]));
        let canary = || trailer - unused..trailer - unused + unused.min(MOST_CANARY);
        let is_whole = (1..=trailer - payload).contains(&unused)
            && self.memory.first_other_than(CANARY, canary()).is_none();
        if is_whole { Ok(()) } else { Err((Fault::Overrun, start)) }
    }

    fn walk(&mut self, region: &Region) {
        let (mut start, mut follows_free, passed) =
            (region.blocks.start, Some(false), self.offset_of(region.bytes.start));
        loop {
            match self.header(region, start, follows_free) {
                Ok(_) if start == region.blocks.end => return,
                Ok(header) => {
                    let (offset, size) = (passed + (start - region.bytes.start), header.size());
                    let marks = match header.is_free() {
                        _ if !self.heap.build.is_hardened => Ok(()),
                        true => self.examine_free(region, start, size),
                        false => self.examine_used(start, size),
                    };
                    self.first_finding = self.first_finding.or(marks.err());
                    let block = Block::new(
                        offset as usize,
                        (size - HEADER) as usize,
                        HEADER as usize,
                        header.is_free(),
                    );
                    self.blocks.push((start, block));
                    (start, follows_free) = (start + size, Some(header.is_free()));
                }
                Err(fault) => {
                    self.first_finding.get_or_insert((fault, start));
                    let mut places = (start..region.blocks.end).step_by(GRANULE as usize);
                    let next = places.find(|&place| self.begins_a_run(region, place));
                    self.gaps
                        .extend(Some(start..next.unwrap_or(region.blocks.end)).filter(|gap| !gap.is_empty()));
                    let Some(next) = next else { return };
                    (start, follows_free) = (next, None);
                }
            }
        }
    }

    /// Checks all that is in the heap's own fields against the blocks, which are sound.
    fn examine_fields(&self) -> Result<(), Finding> {
        let (home, rest) = self.heap.fields.as_ref().ok_or((Fault::Index, 0))?;
        let free = self
            .blocks
            .iter()
            .filter(|(_, block)| block.is_free)
            .map(|(start, it)| (*start, it.size as u64 + HEADER));
        let indexable: BTreeMap<u64, u64> =
            free.filter(|&(_, size)| size >= self.heap.build.least_indexed()).collect();
        index::examine(self.memory, self.heap, home, indexable)?;
        let sum = |is_free: bool| {
            self.blocks.iter().filter(|it| it.1.is_free == is_free).map(|it| it.1.size as u64).sum::<u64>()
        };
        let agree = rest.peak.checked_sub(rest.below_peak) == Some(sum(false))
            && rest.capacity == sum(false) + sum(true);
        if agree { Ok(()) } else { Err((Fault::Totals, 0)) }
    }

    fn excerpt(&self, &(start, block): &(u64, Block)) -> Excerpt {
        let (address, end) = (start + HEADER, start + HEADER + block.size as u64);
        let middle = end.min(address.saturating_add(QUOTED));
        let quote = |range: Range<u64>| self.memory.bytes(range).flatten().copied().collect();
        Excerpt {
            address,
            block,
            front: quote(address..middle),
            back: quote(middle.max(end.saturating_sub(QUOTED))..end),
        }
    }

    fn damage(&self, (fault, address): Finding) -> Damage {
        let region = self.heap.regions.iter().find(|region| region.bytes.contains(&address));
        let is_header = matches!(fault, Fault::Header | Fault::Bounds | Fault::Neighbour | Fault::Footer);
        let is_near =
            |it: &&(u64, Block)| it.0 <= address && region.is_some_and(|region| region.bytes.contains(&it.0));
        let mut near = self.blocks.iter().rev().filter(is_near).peekable();
        let holder = near.next_if(|(start, block)| address - start < HEADER + block.size as u64);
        Damage {
            fault,
            address,
            offset: self.offset_of(address),
            bad_header: is_header.then(|| self.memory.u32(address)),
            holder: holder.filter(|_| !is_header).map(|it| self.excerpt(it)),
            before: near.next().map(|it| self.excerpt(it)),
        }
    }
}

/// Fails if the dump lacks any of the heap's memory.
fn expect_whole(memory: &Memory, heap: &Found) -> Result<(), Failure> {
    let record = heap.unread.map(|record| record..record.saturating_add(RECORD));
    for bytes in heap.regions.iter().map(|region| region.bytes.clone()).chain(record) {
        let cause = match memory.first_missing(bytes.clone()) {
            None => continue,
            Some(end) if end > bytes.start => {
                format!("it ends at {end:#x}, and a region of {} at {:#x}", heap.name, bytes.end)
            }
            Some(start) => {
                format!("it lacks the region of {} at {start:#x}. Add a dump of that bank", heap.name)
            }
        };
        return Err(memory.failure(format_args!("the dump is short: {cause}")));
    }
    Ok(())
}

/// The region whose `record` is damaged, as far as its headers lead.
fn salvage(memory: &Memory, heap: &Found, record: u64) -> Option<Region> {
    let front = record.checked_add(RECORD)?;
    let table = heap.fields.as_ref().map(|(index, _)| &index.table).filter(|table| table.start == front);
    let first = table.map_or(front, |table| table.end).checked_add(HEADER)?;
    let next = |&start: &u64| {
        let end = start.checked_add(Header(memory.u32(start)).size()).filter(|&end| end > start)?;
        memory.first_missing(start..end.checked_add(HEADER)?).is_none().then_some(end)
    };
    let last = std::iter::successors(Some(first), next).last().filter(|&last| last > first)?;
    let (bytes, extra, build) = (record..last + HEADER, front..front, heap.build);
    Some(Region { version: VERSION, build, next: 0, bytes, extra, blocks: first..last, poisoned_end: 0 })
}

/// What can be found from a damaged `record` on: its own region, and the one that was added last.
fn regions_from(memory: &Memory, heap: &Found, record: u64) -> Vec<Region> {
    let own = salvage(memory, heap, record);
    let is_later = |it: &Region| it.bytes.start >= own.as_ref().map_or(record, |own| own.bytes.end);
    let newest = heap.fields.as_ref().and_then(|(_, rest)| Region::at(memory, rest.newest)).filter(is_later);
    own.into_iter().chain(newest.filter(|it| memory.first_missing(it.bytes.clone()).is_none())).collect()
}

pub fn examine(memory: &Memory, mut heap: Found) -> Result<DumpedHeap, Failure> {
    expect_whole(memory, &heap)?;
    let sealed = heap.regions.len();
    heap.regions.extend(heap.unread.map(|record| regions_from(memory, &heap, record)).unwrap_or_default());
    let mut walk = Walk { memory, heap: &heap, blocks: Vec::new(), gaps: Vec::new(), first_finding: None };
    heap.regions[..sealed].iter().for_each(|region| walk.walk(region));
    let finding = walk.first_finding.or(heap.unread.map(|record| (Fault::Region, record)));
    heap.regions[sealed..].iter().for_each(|region| walk.walk(region));
    let damage = finding.or_else(|| walk.examine_fields().err()).map(|finding| walk.damage(finding));
    let blocks: Vec<Block> = walk.blocks.iter().map(|&(_, block)| block).collect();
    let snapshot =
        Snapshot::from_blocks(walk.offset_of(u64::MAX) as usize, &blocks).map_err(|it| memory.failure(it))?;
    Ok(DumpedHeap {
        is_hardened: heap.build.is_hardened,
        regions: heap.regions.iter().map(|region| region.bytes.clone()).collect(),
        peak: heap.fields.as_ref().map(|(_, rest)| rest.peak),
        snapshot,
        damage,
        gaps: walk.gaps,
        name: heap.name,
    })
}
