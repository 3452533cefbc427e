//! The backend's parts, and which of them a block came from.

use super::epochs::Epochs;
use crate::hosted::arena::block::{Block, GRAIN, HEADER};
use crate::hosted::arena::hardened::expect_block;
use crate::hosted::arena::heap::misuse_at;
use crate::hosted::arena::homes::Home;
use crate::hosted::arena::shards::{Arenas, Source};
use crate::hosted::chunks::chunk::{CHUNK, Chunk, Tag};
use crate::hosted::chunks::pages::PageWord;
use crate::hosted::common::budget::Budget;
use crate::hosted::common::grant::Order;
use crate::hosted::common::hardened::TRUSTS_HEADERS;
use crate::hosted::common::quota::Quota;
use crate::hosted::common::size_class::Class;
use crate::hosted::large::Large;
use crate::hosted::small::bins::Bins;
use crate::hosted::small::split::Survivor;
use crate::support::misuse::Misuse;
use crate::support::sync::AtomicUsize;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// A larger block would often leave the end of a chunk unused, so it gets a mapping of its own...
pub(crate) const MAX_FITTED: usize = CHUNK / 8;
/// ...unless there are this many already: Linux allows a process 65,530 by default.
pub(crate) const MANY_MAPPINGS: usize = 4096;
/// No system can serve a larger request, and none up to this overflows when it is rounded.
pub(crate) const MAX_SIZE: usize = isize::MAX as usize - (1 << 20);

/// A live block's kind.
#[derive(Clone, Copy)]
pub(crate) enum BlockKind {
    /// It is in a slab, whole or split.
    Slab(Class),
    /// It has a header in an arena, and holds this many bytes.
    Fitted(usize),
    /// It has a mapping of its own, and holds this many bytes.
    Mapping(usize),
}

impl BlockKind {
    pub(crate) fn capacity(self) -> usize {
        match self {
            BlockKind::Slab(class) => class.size(),
            BlockKind::Fitted(bytes) | BlockKind::Mapping(bytes) => bytes,
        }
    }

    /// Whether the block may wait in a cache as one of `class`.
    pub(crate) fn suits(self, class: Class) -> bool {
        match self {
            BlockKind::Slab(own) => own == class,
            BlockKind::Fitted(bytes) => !class.is_small() || bytes >= class.size(),
            BlockKind::Mapping(_) => false,
        }
    }
}

/// What metrics count. Relaxed: they publish nothing.
pub(crate) struct Counts {
    pub(crate) purges: AtomicUsize,
    pub(crate) refusals: AtomicUsize,
}

#[repr(C)]
pub(crate) struct Backend {
    pub(crate) epochs: Epochs,
    pub(crate) quota: Quota,
    pub(crate) budget: Budget,
    /// The shard that last had something to purge, where the next search begins. Relaxed: it is a hint.
    pub(super) last_purged: AtomicUsize,
    pub(crate) counts: Counts,
    pub(crate) arenas: Arenas,
    pub(crate) bins: Bins,
    pub(crate) large: Large,
}

impl Backend {
    /// Makes an empty backend, and leaves the large tables untouched.
    ///
    /// # Safety
    /// `place` is zeroed memory for a backend that nobody else uses yet.
    pub(crate) unsafe fn create(place: *mut Backend, limit: usize) {
        // SAFETY: the caller guarantees that `place` is zeroed and unshared. Zeros are valid for the other fields.
        unsafe {
            (&raw mut (*place).epochs).write(Epochs::starting_now());
            (&raw mut (*place).budget).write(Budget::new(limit));
        }
    }

    #[inline(always)]
    pub(crate) fn source(&self) -> Source<'_> {
        Source { arenas: &self.arenas, budget: &self.budget }
    }

    #[cold]
    pub(crate) fn count_refusal(&self) {
        self.counts.refusals.fetch_add(1, Relaxed);
    }

    /// Maps the room for all shards if that is missing, and tells whether it is there.
    pub(crate) fn make_room_for_shards(&self) -> bool {
        let Backend { arenas, bins, large, .. } = self;
        arenas.homes.table.make_room()
            && arenas.permits.0.make_room()
            && arenas.shards.make_room()
            && bins.0.make_room()
            && large.shards.make_room()
    }

    /// What has been mapped for that.
    pub(crate) fn room_for_shards(&self) -> impl Iterator<Item = Range<usize>> {
        let Backend { arenas, bins, large, .. } = self;
        [
            arenas.homes.table.mapping(),
            arenas.permits.0.mapping(),
            arenas.shards.mapping(),
            bins.0.mapping(),
            large.shards.mapping(),
        ]
        .into_iter()
        .flatten()
    }

    /// Runs `work`, which gives a block about `size` bytes or fails. If this thread is exempt from the limit, they are
    /// counted first, so that other threads never see less room. `gain` gives the block's bytes before and after.
    #[inline(always)]
    pub(super) fn counting_exempt<T>(
        &self,
        size: usize,
        work: impl FnOnce() -> Option<T>,
        gain: impl Fn(&T) -> [usize; 2],
    ) -> Option<T> {
        let exempt = self.budget.exempt().inspect(|exempt| exempt.change(0, size));
        let outcome = work();
        if let Some(exempt) = exempt {
            let [before, after] = outcome.as_ref().map_or([0; 2], gain);
            exempt.change(size + before, after);
        }
        outcome
    }

    /// What lies at `address`, which may be anything. A block in a cache passes for a live one.
    pub(crate) fn identify(
        &self,
        home: Home,
        address: usize,
        claimed: Option<usize>,
    ) -> Result<BlockKind, Misuse> {
        let (double_free, foreign) =
            (Misuse::double_free(address, claimed), Misuse::foreign(address, claimed));
        let Some((_, shard)) = self.arenas.chunk_map.find(address) else {
            let was_ours =
                || self.large.was_freed(address, &self.arenas) || self.arenas.chunk_map.was_chunk(address);
            let capacity = self
                .large
                .capacity(home, address, &self.arenas)
                .ok_or_else(|| if was_ours() { double_free } else { foreign });
            return capacity.map(BlockKind::Mapping);
        };
        // SAFETY: the chunk map has the chunk. It can go only if no block in it is live, which is misuse. A header is
        // read only where its page is in the room and taken.
        unsafe {
            let (chunk, tag) = (Chunk::around(address), Chunk::around(address).tag(address));
            if let Some(class) = tag.label().class()
                && let Some(verdict) = self.bins.expect_taken(address, (class, tag), claimed)
            {
                return verdict.map(|()| BlockKind::Slab(class));
            }
            // The rest takes the lock. It diagnoses misuse, and handles blocks whose header cannot be trusted or read.
            let has_header = TRUSTS_HEADERS
                && tag == Tag::NONE
                && address.is_multiple_of(GRAIN)
                && address != chunk.start();
            if let Some(header) = has_header.then(|| Block::at(address).header()).filter(|it| it.is_used()) {
                return Ok(BlockKind::Fitted(header.capacity()));
            }
            let arena = self.arenas.arena(shard).lock();
            if let Some(survivor) = Survivor::at(address, chunk, chunk.tag(address)) {
                return Ok(BlockKind::Slab(survivor.class));
            }
            let state = arena.state(address);
            expect_block(state, address, claimed)?;
            if !address.is_multiple_of(GRAIN) || !(state.room.start + GRAIN..state.top).contains(&address) {
                return Err(foreign);
            }
            if !state.is(address - HEADER, |word: &PageWord| word.taken) {
                return Err(double_free);
            }
            match Block::at(address) {
                block if block.header().is_used() => Ok(BlockKind::Fitted(block.capacity())),
                block => Err(misuse_at(address, block.header(), claimed)),
            }
        }
    }

    /// Gives a block that is in no slab room for the `order` without copying, and tells where and what it then is.
    /// A block that shrinks stays where it is.
    ///
    /// # Safety
    /// `kind` is what `identify` said of `address`, and the caller gives up the bytes past the order's size, which is
    /// at most [`MAX_SIZE`]. A block that has a canary needs a new one afterwards.
    pub(crate) unsafe fn resize(
        &self,
        home: Home,
        address: usize,
        kind: BlockKind,
        order: Order,
    ) -> Option<(usize, BlockKind)> {
        // SAFETY: the caller owns a live block of this `kind`, and gives up the bytes that it loses.
        let resize = || unsafe {
            match kind {
                BlockKind::Slab(_) => None,
                BlockKind::Fitted(_) => {
                    let bytes = self.arenas.resize(home, Block::at(address), order, &self.budget)?;
                    Some((address, BlockKind::Fitted(bytes)))
                }
                BlockKind::Mapping(_) => {
                    let wanted = (order.size, order.align);
                    let bytes = self.large.resize(home, address, wanted, self.source())?;
                    Some((bytes.start, BlockKind::Mapping(bytes.len())))
                }
            }
        };
        let growth = order.size.saturating_sub(kind.capacity());
        let resized = self.counting_exempt(growth, resize, |(_, new)| [kind.capacity(), new.capacity()])?;
        match kind.capacity().checked_sub(resized.1.capacity()) {
            Some(freed) => self.after_giving(freed),
            None => self.keep_within_limit(),
        }
        Some(resized)
    }
}
