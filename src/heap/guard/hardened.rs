//! The hooks through which a hardened heap checks each call. Free memory is poisoned, and used blocks end in a canary.
//!
//! | Hook | Is called |
//! |---|---|
//! | `identify_warily` | On a pointer that the caller gives |
//! | `guard_reuse`, `guard_reshape` | Before free memory becomes part of a used block |
//! | `guard_handing_out` | On a block that the caller is about to get |
//! | `guard_links` | After the index was searched or changed |
//! | `guard_end`, `guard_new_end`, `guard_all_free` | Before a region or an index changes |
//! | `has_whole_canary`, `Free::expect_poison` | By `check` |

use crate::heap::Heap;
use crate::heap::block::{self, FRONT, Free, GRANULE, HEADER, Used};
use crate::heap::segment::Segment;
use crate::support::config::HARDENED;
use crate::support::hardened::Room;
use crate::support::misuse::Misuse;
use core::ops::Range;

/// Whether a pointer is looked up among the segments before anything is read through it.
pub(crate) const CHECKS_POINTERS: bool = HARDENED;
/// Whether an allocation can find misuse.
pub(crate) const CHECKS_REUSE: bool = HARDENED;

impl Free {
    /// The part of the interior that lies in `range`.
    fn room_in(self, range: Range<usize>) -> Option<Room> {
        let bytes = range.start.max(self.interior().start)..range.end.min(self.interior().end);
        // SAFETY: the interior of a free block is nobody's.
        (!bytes.is_empty()).then(|| unsafe { Room::over(bytes) })
    }

    /// Checks the poison in `range`, as far as the block's `segment` has been poisoned.
    #[inline]
    pub(in crate::heap) fn expect_poison(self, segment: Segment, range: Range<usize>) -> Result<(), Misuse> {
        let room = self.room_in(range.start..range.end.min(segment.poisoned_end()));
        // SAFETY: free memory below the segment's mark has been poisoned.
        room.map_or(Ok(()), |room| unsafe { room.expect_poison() })
    }
}

impl Heap {
    /// The payload of `block`. Its trailer is this heap's, so that a heap inside a block is not mistaken for it.
    #[inline]
    fn room_of(&self, block: Used) -> Room {
        // SAFETY: the payload is the block's, and the heap touches it only while the caller is in a call.
        unsafe { Room::new(block.payload(), block.capacity()) }.owned_by(self.home.index.base.middle())
    }

    /// Puts the canary after the caller's `size` bytes.
    ///
    /// # Safety
    /// `block` has the size that [`block::size_for`] gives for `size`.
    #[inline(always)]
    pub(in crate::heap) unsafe fn guard_handing_out(&self, block: Used, size: usize) -> Result<(), Misuse> {
        // SAFETY: `size_for` left room for the canary.
        unsafe { self.room_of(block).arm(size) };
        self.guard_links()
    }

    #[inline]
    pub(in crate::heap) fn has_whole_canary(&self, block: Used) -> bool {
        // SAFETY: the size leaves room for a trailer, which every used block of this build has.
        !HARDENED
            || (block.size() > block::OVERHEAD && unsafe { self.room_of(block).armed_size(None) }.is_ok())
    }

    /// As [`identify`](Self::identify) for any address at all. The neighbours are checked too.
    pub(super) fn identify_warily(
        &self,
        address: usize,
        claimed: Option<usize>,
    ) -> Result<(Used, usize), Misuse> {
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
    pub(in crate::heap) fn guard_reuse(&mut self, free: Free, range: Range<usize>) -> Result<(), Misuse> {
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

    /// As [`guard_reuse`](Self::guard_reuse), for a block that is about to spread into its `neighbours`.
    #[inline]
    pub(in crate::heap) fn guard_reshape(
        &mut self,
        neighbours: [Option<Free>; 2],
        range: Range<usize>,
    ) -> Result<(), Misuse> {
        if !HARDENED {
            return Ok(());
        }
        neighbours.into_iter().flatten().try_for_each(|free| self.guard_reuse(free, range.clone()))
    }

    /// Checks the free block, if any, at the end of `segment`.
    #[inline]
    pub(in crate::heap) fn guard_end(&self, segment: Segment) -> Result<(), Misuse> {
        segment.free_end().filter(|_| HARDENED).map_or(Ok(()), |free| Self::guard_free(segment, free))
    }

    /// As [`guard_end`](Self::guard_end), for a segment that is about to end at `end`. The poison that it loses is
    /// checked, and forgotten.
    #[inline]
    pub(in crate::heap) fn guard_new_end(&mut self, segment: Segment, end: usize) -> Result<(), Misuse> {
        if !HARDENED {
            return Ok(());
        }
        self.guard_end(segment)?;
        if let Some(free) = segment.free_end() {
            free.expect_poison(segment, end.saturating_sub(2 * GRANULE)..free.end())?;
        }
        segment.set_poisoned_end(segment.poisoned_end().min(segment.blocks().end).min(end));
        Ok(())
    }

    /// Checks the metadata of every free block. O(blocks).
    pub(in crate::heap) fn guard_all_free(&self) -> Result<(), Misuse> {
        for segment in Segment::chain(self.first.filter(|_| HARDENED)) {
            let mut headers = segment.walk();
            for (start, _) in headers.by_ref().filter(|(_, header)| header.is_free()) {
                Self::guard_free(
                    segment,
                    segment.free_at(start).ok_or(Misuse::damaged_link(start + HEADER))?,
                )?;
            }
            if headers.position() != segment.blocks().end {
                return Err(Misuse::damaged_link(headers.position() + HEADER));
            }
        }
        Ok(())
    }

    /// Reports a damaged link that the call under way came across.
    #[inline]
    pub(in crate::heap) fn guard_links(&self) -> Result<(), Misuse> {
        let damaged = HARDENED.then(|| self.home.indexes().find_map(|index| index.damage.found())).flatten();
        damaged.map_or(Ok(()), |start| Err(Misuse::damaged_link(start + HEADER)))
    }
}
