//! Verifying a heap. Nothing is read through a link before the link is shown to lie in a segment.

use super::Heap;
use super::block::{Free, Used};
use super::index::Index;
use super::index::zone::Zone;
use super::segment::Segment;
use crate::support::checksum::digest;
use crate::support::corruption::{Corruption, Fault, Finding};
use core::ops::Range;

/// A set of free blocks, small enough to keep without allocating.
#[derive(Default, PartialEq)]
struct Census {
    count: usize,
    checksum: u32,
}

impl Census {
    fn add(&mut self, block: Free) {
        self.count += 1;
        self.checksum = self.checksum.wrapping_add(digest([block.start(), block.size()]));
    }
}

impl Heap {
    /// Verifies every header, footer and link, and the running totals. O(blocks × regions).
    ///
    /// It is safe to call on a heap whose regions were overwritten: it follows no wild pointer and does
    /// not loop. With the feature `hardened` it also reads every canary and all freed memory.
    ///
    /// # Errors
    /// The first damage found, and its place.
    pub fn check(&self) -> Result<(), Corruption> {
        self.examine().map_err(|(fault, address)| Corruption {
            fault,
            offset: self.offset_of(address),
            address,
        })
    }

    fn examine(&self) -> Result<(), Finding> {
        let (mut walked, mut used, mut segments) = (Census::default(), 0, 0);
        // The chain reads a record's `next` early, but follows it only after the seal is checked here.
        for segment in Segment::chain(self.first) {
            if !segment.is_sealed() {
                return Err((Fault::Region, segment.address()));
            }
            used += examine_blocks(self, segment, &mut walked)?;
            segments += 1;
        }
        let mut indexed = Census::default();
        let mut zone = Some(&self.home).filter(|_| segments > 0);
        while let Some(Zone { index, next }) = zone {
            self.examine_index(index, walked.count, &mut indexed)?;
            segments -= 1;
            let is_real = |address: usize| {
                segments > 0 && self.is_extra(address..address.saturating_add(size_of::<Zone>()))
            };
            zone = match next {
                Some(next) if next.is_aligned() && is_real(next.addr().get()) => {
                    // SAFETY: the address is aligned and in the room that a segment keeps for its zone. Any
                    // bits are a valid `Zone`.
                    Some(unsafe { next.as_ref() })
                }
                Some(_) => return Err((Fault::Index, 0)),
                None => None,
            };
        }
        if indexed != walked {
            return Err((Fault::Index, 0));
        }
        if used == self.usage.now() && used <= self.usage.peak() { Ok(()) } else { Err((Fault::Totals, 0)) }
    }

    /// Whether `bytes` lie in the room that a segment keeps for a zone and a table.
    fn is_extra(&self, bytes: Range<usize>) -> bool {
        let extra = self.segment_before(bytes.start).map(Segment::extra);
        extra.is_some_and(|extra| extra.start <= bytes.start && bytes.end <= extra.end)
    }

    /// The indexable free block at `start`, if all of its own metadata is sound.
    fn indexable_at(&self, start: usize) -> Option<Free> {
        self.segment_before(start)?
            .free_at(start)
            .filter(|free| free.is_indexed() && free.links().is_sealed())
    }

    /// `most` bounds the blocks that the index can have.
    fn examine_index(&self, index: &Index, most: usize, census: &mut Census) -> Result<(), Finding> {
        index.table().filter(|table| self.is_extra(table.clone())).ok_or((Fault::Index, 0))?;
        let mut admit = |start: usize| {
            self.indexable_at(start).filter(|_| census.count < most).inspect(|&free| census.add(free))
        };
        // SAFETY: the table lies in a segment's room for one, and only real blocks are admitted.
        unsafe { index.verify(&mut admit) }
    }
}

/// Walks a segment, adds its indexable free blocks to `census`, and gives its used bytes.
fn examine_blocks(heap: &Heap, segment: Segment, census: &mut Census) -> Result<usize, Finding> {
    let (mut start, mut previous_free, mut used) = (segment.blocks().start, false, 0);
    loop {
        let header = segment.header_at(start).ok_or((Fault::Bounds, start))?;
        let room = segment.blocks().end - start;
        if header.size() > room || (room == 0 && (header.is_free() || header.is_red())) {
            return Err((Fault::Bounds, start));
        }
        if room > 0 && (header.size() == 0 || (header.is_red() && !header.is_free())) {
            return Err((Fault::Header, start));
        }
        if previous_free != (header.previous_is_free() && !header.is_free()) {
            return Err((Fault::Neighbour, start));
        }
        if room == 0 {
            return Ok(used);
        }
        if header.is_free() {
            let free = segment.free_at(start).ok_or((Fault::Footer, start))?;
            let poison = free.expect_poison(segment, free.interior());
            poison.map_err(|misuse| (Fault::WriteAfterFree, misuse.address()))?;
            if free.is_indexed() {
                if !free.links().is_sealed() {
                    return Err((Fault::List, start));
                }
                census.add(free);
            }
        } else {
            // SAFETY: the header tells of a used block within the segment.
            let block = unsafe { Used::at(start, header.size()) };
            if !heap.has_whole_canary(block) {
                return Err((Fault::Overrun, start));
            }
            used += block.capacity();
        }
        (start, previous_free) = (start + header.size(), header.is_free());
    }
}
