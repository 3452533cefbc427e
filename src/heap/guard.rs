//! Catching the caller's bugs before a call changes anything.
//!
//! Every build compares a block's header with the size given. The rest is for hardened builds, in which
//! free memory is poisoned and used blocks end in a canary.

use super::block::{self, FRONT, Free, HEADER, Header, Used};
use super::canary::Room;
use super::misuse::Misuse;
use super::place::Reshape;
use super::segment::Segment;
use super::{HARDENED, Heap};
use core::ops::Range;
use core::ptr::{self, NonNull};

impl Heap {
    /// The payload of `block`. Its trailer is this heap's, so that a heap inside a block is not mistaken for it.
    #[inline]
    pub(super) fn room_of(&self, block: Used) -> Room {
        // SAFETY: the payload is the block's, and the heap touches it only while the caller is in a call.
        unsafe { Room::new(block.payload(), block.capacity()) }.owned_by(self.home.index.base.address())
    }
}

impl Free {
    /// The part of the interior that lies in `range`.
    fn room_in(self, range: Range<usize>) -> Option<Room> {
        let (start, end) = (range.start.max(self.interior().start), range.end.min(self.interior().end));
        let pointer = NonNull::new(ptr::with_exposed_provenance_mut(start)).filter(|_| start < end)?;
        // SAFETY: the interior of a free block is nobody's.
        Some(unsafe { Room::new(pointer, end - start) })
    }

    /// Checks the poison in `range`, as far as the block's `segment` has been poisoned.
    pub(super) fn expect_poison(self, segment: Segment, range: Range<usize>) -> Result<(), Misuse> {
        let room = self.room_in(range.start..range.end.min(segment.poisoned_end()));
        // SAFETY: free memory below the segment's mark has been written.
        room.map_or(Ok(()), |room| unsafe { room.expect(super::canary::POISON) })
    }
}

/// The reason why `header` is not that of a used block for `claimed` bytes.
#[cold]
fn explain(address: usize, header: Header, claimed: Option<usize>) -> Misuse {
    match claimed {
        Some(claimed) if !header.is_free() && header.size() != 0 => {
            Misuse::wrong_size(address, claimed, header.size() - HEADER)
        }
        _ => Misuse::double_free(address, claimed),
    }
}

impl Heap {
    /// The block that `pointer` was given out for, and how many of its bytes are the caller's.
    ///
    /// # Safety
    /// `pointer` is from this heap, and `claimed` is at most `isize::MAX`.
    #[cfg_attr(favours_size, inline(never))]
    #[cfg_attr(not(favours_size), inline(always))]
    pub(super) unsafe fn identify(
        &self,
        pointer: NonNull<u8>,
        claimed: Option<usize>,
    ) -> Result<(Used, usize), Misuse> {
        let address = pointer.addr().get();
        if HARDENED {
            return self.identify_warily(address, claimed);
        }
        // SAFETY: a header is in front of every payload.
        let header = unsafe { Header::read(address - HEADER) };
        let size = claimed.map_or(header.size().max(1), block::size_for);
        if !header.is_used_with(size) {
            return Err(explain(address, header, claimed));
        }
        // SAFETY: the header says so.
        Ok((unsafe { Used::at(address - HEADER, size) }, claimed.unwrap_or(size - HEADER)))
    }

    /// As [`identify`](Self::identify) for any address at all. The neighbours are checked too.
    fn identify_warily(&self, address: usize, claimed: Option<usize>) -> Result<(Used, usize), Misuse> {
        let start = address.wrapping_sub(HEADER);
        let segment = self.segment_before(address).ok_or(Misuse::foreign(address, claimed))?;
        let plausible = segment.block_at(start).filter(|header| {
            !header.is_free() && header.size() > block::OVERHEAD && start < segment.poisoned_end()
        });
        // SAFETY: the block would lie in the segment, and its trailer is about to prove it real.
        let used = plausible.map(|header| unsafe { Used::at(start, header.size()) });
        // SAFETY: the capacity exceeds a trailer.
        let armed =
            used.map(|used| unsafe { self.room_of(used).armed_size(claimed) }.map(|size| (used, size)));
        let Some(Ok((used, size))) = armed else {
            // Only a walk can tell a damaged block from an address at which no block starts.
            let holder =
                segment.walk().find(|(first, header)| (*first..first + header.size()).contains(&start));
            return Err(match (holder, armed) {
                (Some((_, header)), _) if header.is_free() && start < segment.poisoned_end() => {
                    Misuse::double_free(address, claimed)
                }
                (Some((first, _)), Some(Err(misuse))) if first == start => misuse,
                (None, _) if segment.blocks().contains(&start) => Misuse::damaged_link(start),
                _ => Misuse::foreign(address, claimed),
            });
        };
        for neighbour in [used.free_before(), used.free_after()].into_iter().flatten() {
            Self::guard_free(segment, neighbour)?;
        }
        Ok((used, size))
    }

    /// Checks the metadata of a free block that is about to be taken.
    fn guard_free(segment: Segment, free: Free) -> Result<(), Misuse> {
        match segment.free_at(free.start()).filter(|found| found.size() == free.size()) {
            // A sliver has no seal, and a merge may write links anywhere in it.
            Some(free) if !free.is_indexed() => free.expect_poison(segment, free.interior()),
            Some(free) if free.links().is_sealed() => Ok(()),
            _ => Err(Misuse::damaged_link(free.start().wrapping_add(HEADER))),
        }
    }

    /// Checks that nobody wrote to `free` where a used block at `range`, and the metadata of what stays
    /// free around it, are about to go.
    #[inline]
    pub(super) fn guard_reuse(&mut self, free: Free, range: Range<usize>) -> Result<(), Misuse> {
        if !HARDENED {
            return Ok(());
        }
        let segment = self.segment_before(free.start()).ok_or(Misuse::damaged_link(free.start()))?;
        Self::guard_free(segment, free)?;
        let end = range.end.saturating_add(FRONT).min(free.end());
        free.expect_poison(segment, range.start - HEADER..end)?;
        if end > segment.poisoned_end() {
            // The new block itself is left untouched, so that memory nobody writes stays unmapped.
            for fresh in [segment.poisoned_end()..range.start, range.end.max(segment.poisoned_end())..end] {
                free.room_in(fresh).into_iter().for_each(Room::poison);
            }
            segment.set_poisoned_end(end);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn guard_reshape(&mut self, plan: Reshape) -> Result<(), Misuse> {
        if !HARDENED {
            return Ok(());
        }
        let mut neighbours = [plan.before, plan.after].into_iter().flatten();
        neighbours.try_for_each(|free| self.guard_reuse(free, plan.start..plan.start + plan.size))
    }

    /// Checks the free block, if any, at the end of `segment`.
    #[inline]
    pub(super) fn guard_end(&self, segment: Segment) -> Result<(), Misuse> {
        segment.free_end().filter(|_| HARDENED).map_or(Ok(()), |free| Self::guard_free(segment, free))
    }

    /// Checks the metadata of every free block. O(blocks).
    pub(super) fn guard_all_free(&self) -> Result<(), Misuse> {
        for segment in Segment::chain(self.first.filter(|_| HARDENED)) {
            let mut end = segment.blocks().start;
            for (start, header) in segment.walk() {
                if header.is_free() {
                    Self::guard_free(
                        segment,
                        segment.free_at(start).ok_or(Misuse::damaged_link(start + HEADER))?,
                    )?;
                }
                end = start + header.size();
            }
            if end != segment.blocks().end {
                return Err(Misuse::damaged_link(end + HEADER));
            }
        }
        Ok(())
    }

    /// Reports a damaged link that the call under way came across.
    #[inline]
    pub(super) fn guard_links(&self) -> Result<(), Misuse> {
        let damaged = HARDENED.then(|| self.home.indexes().find_map(|index| index.base.damaged())).flatten();
        damaged.map_or(Ok(()), |start| Err(Misuse::damaged_link(start + HEADER)))
    }
}
