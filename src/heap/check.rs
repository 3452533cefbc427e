//! Verifying a heap, in steps between which a lock can be left. Nothing is read through a link before the link is shown to lie
//! in a segment.
//!
//! If the heap changes between two steps, the sums of the walk mean nothing, and a list or a tree cannot be followed further.
//! What is left is still all that one block can tell: its own fields, its neighbour's flag, and that its links are mutual.

use super::Heap;
use super::block::{Free, HEADER, Header, MIN_INDEXED, Used};
use super::index::Index;
use super::index::verify::{LINKS, Verifier};
use super::index::zone::Zone;
use super::segment::Segment;
use super::walk::{Bookmarks, Stride, Walk};
use crate::support::checksum::digest;
use crate::support::config::HAS_INTERRUPTS;
use crate::support::corruption::{Corruption, Fault, Finding};
use core::ops::Range;

/// How many blocks, or links of the index, one step looks at. On a device, a block's own fields are as much work as a
/// hold may have, and so is each of its links.
const CHECKS_IN_A_STEP: usize = if HAS_INTERRUPTS { 1 } else { 1024 };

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

/// What the blocks add up to.
#[derive(Default)]
struct Sums {
    indexable: Census,
    used: usize,
    free: usize,
}

/// [`Heap::check`], in steps.
pub(crate) struct Check {
    /// The walk over the blocks, until it is done.
    walk: Option<Walk>,
    sums: Sums,
    /// The first block whose links are not mutual. That matters only if the heap changes, so it is looked for only if it may.
    may_change: bool,
    bad_links: Result<(), Finding>,
    /// The start of the block at hand, and how many of its links are still to be looked at.
    at_hand: usize,
    links_left: usize,
    zone: usize,
    verifier: Verifier,
    indexed: Census,
    has_changed: bool,
}

impl Check {
    pub(crate) fn new(heap: &Heap, may_change: bool) -> Self {
        Check {
            walk: Some(Walk::default()),
            sums: Sums::default(),
            may_change,
            bad_links: if may_change { heap.examine_front() } else { Ok(()) },
            at_hand: 0,
            links_left: 0,
            zone: 0,
            verifier: Verifier::START,
            indexed: Census::default(),
            has_changed: false,
        }
    }

    /// Gives the verdict, if it was the last. The heap is settled, and `is_unchanged` tells the truth of it since the last.
    pub(crate) fn step(
        &mut self,
        heap: &Heap,
        bookmarks: &mut Bookmarks,
        is_unchanged: bool,
    ) -> Option<Result<(), Corruption>> {
        self.has_changed |= !is_unchanged;
        let is_last = match self.walk {
            Some(_) => self.step_through_blocks(heap, bookmarks, is_unchanged).map(|()| false),
            None => self.step_through_index(heap, is_unchanged),
        };
        let verdict = match is_last {
            Ok(false) => return None,
            Ok(true) => self.verdict(heap),
            Err(finding) => Err(finding),
        };
        self.walk.take().inspect(|walk| walk.leave(bookmarks));
        Some(verdict.map_err(|(fault, address)| Corruption {
            fault,
            offset: heap.offset_of(address),
            address,
        }))
    }

    fn step_through_blocks(
        &mut self,
        heap: &Heap,
        bookmarks: &mut Bookmarks,
        is_unchanged: bool,
    ) -> Result<(), Finding> {
        let Check { walk: Some(walk), sums, may_change, bad_links, at_hand, links_left, .. } = self else {
            return Ok(());
        };
        let mut outcome = Ok(());
        let stride = walk.step(heap, bookmarks, (is_unchanged, CHECKS_IN_A_STEP), |place| {
            loop {
                if core::mem::replace(at_hand, place.start) != place.start || *links_left == 0 {
                    let indexable = examine_block(heap, place.segment, place.start, sums);
                    *links_left = if *may_change && matches!(indexable, Ok(Some(_))) { LINKS } else { 0 };
                    outcome = indexable.map(drop);
                } else {
                    *links_left -= 1;
                    let free = place.segment.free_at(place.start).filter(|free| free.is_indexed());
                    // SAFETY: links are looked at only if the records and the home zone passed when the check began.
                    let examine = |free| unsafe { heap.examine_link(free, *links_left) };
                    *bad_links = bad_links.and_then(|()| free.map_or(Ok(()), examine));
                }
                if *links_left == 0 || HAS_INTERRUPTS {
                    return outcome.is_ok() && *links_left == 0;
                }
            }
        });
        walk.bad_footer.map_or(outcome, |footer| Err((Fault::Footer, footer)))?;
        match stride {
            Stride::Unfinished => {}
            Stride::Finished => self.walk = None,
            Stride::BadRecord(segment) => return Err((Fault::Region, segment.address())),
            Stride::BadHeader(segment, start) => return examine_header(segment, start).map(drop),
        }
        Ok(())
    }

    fn step_through_index(&mut self, heap: &Heap, is_unchanged: bool) -> Result<bool, Finding> {
        let Some(index) = heap.examine_zone(self.zone)? else { return Ok(true) };
        if !is_unchanged {
            self.verifier.let_go(index);
            self.indexed = Census::default();
        }
        // The bound ends a list that goes round in a circle. After a change it is that on all the blocks that fit.
        let most = if self.has_changed { heap.usage.free() } else { self.sums.indexable.count };
        let mut admit = |start: usize| {
            heap.indexable_at(start)
                .filter(|_| self.indexed.count < most)
                .inspect(|&free| self.indexed.add(free))
        };
        for _ in 0..CHECKS_IN_A_STEP {
            // SAFETY: the table lies in a segment's room for one, only real blocks are admitted, and a change has been told.
            if unsafe { self.verifier.step(index, &mut admit) }? {
                (self.zone, self.verifier) = (self.zone + 1, Verifier::START);
                break;
            }
        }
        Ok(false)
    }

    fn verdict(&self, heap: &Heap) -> Result<(), Finding> {
        let (used, free) = (heap.usage.now(), heap.usage.free());
        if self.has_changed {
            self.bad_links?;
        } else if self.indexed != self.sums.indexable {
            return Err((Fault::Index, 0));
        }
        let sums_agree = self.has_changed || (used, free) == (self.sums.used, self.sums.free);
        if sums_agree && used <= heap.usage.peak() { Ok(()) } else { Err((Fault::Totals, 0)) }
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
        let (mut check, mut bookmarks) = (Check::new(self, false), Bookmarks::NONE);
        loop {
            if let Some(verdict) = check.step(self, &mut bookmarks, true) {
                return verdict;
            }
        }
    }

    /// The index of the zone with this `number`, if there is one. Its table lies where one can.
    fn examine_zone(&self, number: usize) -> Result<Option<&Index>, Finding> {
        let mut zone = Some(&self.home).filter(|_| self.first.is_some());
        for passed in 1..=number {
            let is_real = |address: usize| {
                let has_a_segment = Segment::chain(self.first).nth(passed).is_some();
                has_a_segment && self.is_extra(address..address.saturating_add(size_of::<Zone>()))
            };
            zone = match zone.and_then(Zone::next) {
                Some(next) if next.is_aligned() && is_real(next.addr().get()) => {
                    // SAFETY: the address is aligned and in the room that a segment keeps for its zone. Any bits are a valid
                    // `Zone`.
                    Some(unsafe { next.as_ref() })
                }
                Some(_) => return Err((Fault::Index, 0)),
                None => None,
            };
        }
        let Some(Zone { index, .. }) = zone else { return Ok(None) };
        index
            .table()
            .filter(|table| self.is_extra(table.clone()))
            .map(|_| Some(index))
            .ok_or((Fault::Index, 0))
    }

    /// Checks what must be sound before a link is looked up: every record, and the home zone. O(regions).
    fn examine_front(&self) -> Result<(), Finding> {
        let damaged = Segment::chain(self.first).find(|segment| !segment.is_sealed());
        damaged
            .map_or_else(|| self.examine_zone(0).map(drop), |segment| Err((Fault::Region, segment.address())))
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

    /// # Safety
    /// The records and the home zone have been examined.
    unsafe fn examine_link(&self, free: Free, link: usize) -> Result<(), Finding> {
        let (mut index, mut number) = (&self.home.index, 0);
        while !index.base.reaches(free.start()) {
            number += 1;
            index = self.examine_zone(number)?.ok_or((Fault::Index, 0))?;
        }
        // SAFETY: the table lies in a segment's room for one, and only real blocks are found.
        unsafe { index.verify_link((free, link), |start| self.indexable_at(start)) }
    }
}

/// The header of the block or the sentinel at `start`, if it can be one.
fn examine_header(segment: Segment, start: usize) -> Result<Header, Finding> {
    let header = segment.header_at(start).ok_or((Fault::Bounds, start))?;
    let room = segment.blocks().end - start;
    if header.size() > room || (room == 0 && (header.is_free() || header.is_red())) {
        return Err((Fault::Bounds, start));
    }
    if room > 0 && (header.size() == 0 || (header.is_red() && !header.is_free())) {
        return Err((Fault::Header, start));
    }
    Ok(header)
}

/// Checks the block at `start`, and what the next header says of it. Adds it to the `sums`, and gives it if it is indexable.
fn examine_block(
    heap: &Heap,
    segment: Segment,
    start: usize,
    sums: &mut Sums,
) -> Result<Option<Free>, Finding> {
    let follows_free = |header: Header| header.previous_is_free() && !header.is_free();
    let (header, mut indexable) = (examine_header(segment, start)?, None);
    if start == segment.blocks().start && follows_free(header) {
        return Err((Fault::Neighbour, start));
    }
    if header.is_free() {
        let has_stray_flag = header.is_passed() && !heap.home.has_flagged_holes();
        let free = segment.free_at(start).filter(|_| !has_stray_flag).ok_or((Fault::Footer, start))?;
        let poison = free.expect_poison(segment, free.interior());
        poison.map_err(|misuse| (Fault::WriteAfterFree, misuse.address()))?;
        indexable = (free.size() >= MIN_INDEXED).then_some(free);
        if indexable.is_some_and(|free| !free.links().is_sealed()) {
            return Err((Fault::List, start));
        }
        indexable.inspect(|&free| sums.indexable.add(free));
        sums.free += free.size() - HEADER;
    } else {
        // SAFETY: the header tells of a used block within the segment.
        let block = unsafe { Used::at(start, header.size()) };
        if !heap.has_whole_canary(block) {
            return Err((Fault::Overrun, start));
        }
        sums.used += block.capacity();
    }
    let next = start + header.size();
    let agrees = follows_free(examine_header(segment, next)?) == header.is_free();
    if agrees { Ok(indexable) } else { Err((Fault::Neighbour, next)) }
}
