//! A list of the blocks in threads' caches, made a few caches at a time.

use crate::hosted::arena::heap::Tally;
use crate::hosted::chunks::chunk::SLAB;
use crate::hosted::instance::Instance;
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::small::slab::{Cut, Slab};
use crate::os::MappedVec;
use crate::support::corruption::Finding;
use core::ops::Range;

/// The blocks that are looked at in one hold of the locks, which then lasts some 100 µs. A cache counts as a few more.
const PIECE: usize = 2048;

/// With no memory for the list, or with damaged headers, some blocks pass for live ones.
pub(super) struct Cached {
    /// The start and the size of each, in address order.
    blocks: MappedVec<(usize, usize)>,
    pub(super) tally: Tally,
    pub(super) damage: Option<Finding>,
}

impl Cached {
    pub(super) fn of(instance: &'static Instance) -> Self {
        Self::gather(instance, true)
    }

    /// The tally alone, which needs no memory.
    pub(super) fn unlisted(instance: &'static Instance) -> Self {
        Self::gather(instance, false)
    }

    fn gather(instance: &'static Instance, is_listed: bool) -> Self {
        let (mut blocks, mut tally, mut damage, mut from) =
            (MappedVec::default(), Tally::default(), None, (0, 0));
        AllLocks::in_pieces(instance, &mut |locks| {
            let mut visits = 0;
            for (key, cache) in locks.caches().in_use_from(from) {
                if visits >= PIECE {
                    from = key;
                    return true;
                }
                visits += PIECE / 64;
                cache.each_block(&mut |class, address| match locks.cached_size(class, address) {
                    Ok(size) => {
                        is_listed.then(|| blocks.push((address, size)));
                        tally.add(1, size);
                        visits += 1;
                    }
                    Err(finding) => damage = Some(finding),
                });
            }
            false
        });
        blocks.sort();
        Cached { blocks, tally, damage }
    }

    #[inline(never)]
    pub(super) fn within(&self, bytes: Range<usize>) -> &[(usize, usize)] {
        let rest = &self.blocks[self.blocks.partition_point(|&(start, size)| start + size <= bytes.start)..];
        &rest[..rest.partition_point(|&(start, _)| start < bytes.end)]
    }

    /// Whether the slab has no blocks but cached and free ones.
    pub(super) fn are_all_of(&self, slab: Slab, cut: Cut) -> bool {
        self.within(slab.start()..slab.start() + SLAB).len() + slab.free_count() >= cut.blocks()
    }

    /// The free bytes of such slabs.
    pub(super) fn free_beside(&self, instance: &'static Instance) -> usize {
        let (mut places, mut bytes) =
            (self.blocks.chunk_by(|one, next| one.0 / SLAB == next.0 / SLAB).peekable(), 0);
        AllLocks::in_pieces(instance, &mut |locks| {
            for (slab, cut) in
                places.by_ref().take(PIECE / 4).filter_map(|blocks| locks.whole_slab(blocks[0].0))
            {
                bytes += if self.are_all_of(slab, cut) { slab.free_count() * cut.size() } else { 0 };
            }
            places.peek().is_some()
        });
        bytes
    }
}
