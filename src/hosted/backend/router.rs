//! Which source serves a request, and which one a block came from.

use super::decay::{self, Epochs};
use crate::hosted::common::budget::{Budget, Purge};
use crate::hosted::common::grant::Grant;
use crate::hosted::common::size_class::{Class, PAGE};
use crate::hosted::large::LargeBlocks;
use crate::hosted::pages::chunk::{CHUNK, Chunk, MAX_ALIGN};
use crate::hosted::pages::page_heap::{Chunks, PageHeap};
use crate::hosted::small::bins::Bins;
use crate::hosted::small::slab::Slot;
use crate::os::{Mutex, memory};
use crate::support::misuse::Misuse;
use core::sync::atomic::Ordering::Relaxed;

/// A larger block gets a mapping of its own...
pub(crate) const MAX_RUN: usize = 4 << 20;
/// ...unless there are this many already: Linux allows a process 65,530 by default.
pub(crate) const MANY_MAPPINGS: usize = 4096;
/// The most that one chunk can serve, alignment included.
const MAX_IN_CHUNK: usize = CHUNK - Chunk::front(CHUNK / PAGE).next_multiple_of(1 << 20);
/// No system can serve a larger request, and none up to this overflows when it is rounded.
pub(crate) const MAX_SIZE: usize = isize::MAX as usize - (1 << 20);

/// A live block's kind.
#[derive(Clone, Copy)]
pub(crate) enum BlockKind {
    Small(Class),
    /// A run of this many bytes.
    Run(usize),
    /// A mapping with this many usable bytes.
    Mapping(usize),
}

impl BlockKind {
    pub(crate) fn class(self) -> Option<Class> {
        if let BlockKind::Small(class) = self { Some(class) } else { None }
    }

    pub(crate) fn capacity(self) -> usize {
        match self {
            BlockKind::Small(class) => class.size(),
            BlockKind::Run(bytes) | BlockKind::Mapping(bytes) => bytes,
        }
    }
}

/// A request that fails is made once more, after all idle memory has gone back.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Attempt {
    First,
    Last,
}

#[repr(C)]
pub(crate) struct Backend {
    pub(crate) epochs: Epochs,
    pub(crate) budget: Budget,
    pub(crate) large: Mutex<LargeBlocks>,
    pub(crate) bins: Bins,
    pub(crate) pages: PageHeap,
}

impl Backend {
    /// Makes an empty backend, and leaves the large tables untouched.
    ///
    /// # Safety
    /// `place` is zeroed memory for a backend that nobody else uses yet.
    pub(crate) unsafe fn create(place: *mut Backend, limit: usize) {
        // SAFETY: the caller's promise. Zeros are right for the other fields.
        unsafe {
            (&raw mut (*place).epochs).write(Epochs::starting_now());
            (&raw mut (*place).budget).write(Budget::new(limit));
            (&raw mut (*place).large).write(Mutex::new(LargeBlocks::new()));
            (&raw mut (*place).pages.chunks).write(Mutex::new(Chunks::EMPTY));
        }
    }

    /// As [`Bins::take`].
    #[inline]
    pub(crate) fn take_small(&self, shard: usize, class: Class, slots: &[Slot]) -> (usize, bool) {
        let taken = self.bins.take(shard, class, slots, &self.pages, &self.budget);
        self.shed_excess();
        taken
    }

    /// # Safety
    /// As for [`Bins::give`].
    pub(crate) unsafe fn give_small(&self, class: Class, slots: &[Slot]) -> usize {
        // SAFETY: the caller's promise.
        unsafe { self.bins.give(class, slots, &self.pages, &self.budget) }
    }

    /// One block from no cache. `size` is from 1 to [`MAX_SIZE`].
    ///
    /// At the last `attempt`, a block with no size class may come from the source that suits it less.
    pub(crate) fn take(
        &self,
        shard: usize,
        (size, align): (usize, usize),
        zeroed: bool,
        attempt: Attempt,
    ) -> Option<Grant> {
        if let Some(class) = Class::of(size, align) {
            let slot = [Slot::new(0)];
            let (left, is_zero) = self.take_small(shard, class, &slot);
            let dirty = if is_zero { 0 } else { class.size() };
            let grant = Grant::new(slot[0].load(Relaxed), class.size(), dirty);
            return (left == 0).then_some(Grant { is_small: true, ..grant });
        }
        let last_resort = attempt == Attempt::Last;
        let fits_chunk = align <= MAX_ALIGN && size + align <= MAX_IN_CHUNK;
        let run = || {
            fits_chunk.then(|| self.pages.take(size.div_ceil(PAGE), align.div_ceil(PAGE), &self.budget))?
        };
        let mapping = || self.large.lock().take(size, align, zeroed, &self.budget);
        let suits_run = fits_chunk && (size <= MAX_RUN || self.large.lock().live_count >= MANY_MAPPINGS);
        let grant = if suits_run {
            run().or_else(|| last_resort.then(mapping)?)
        } else {
            mapping().or_else(|| last_resort.then(run)?)
        };
        self.shed_excess();
        grant
    }

    /// What lies at `address`, which may be anything. A block in a cache passes for a live one.
    pub(crate) fn identify(&self, address: usize, claimed: Option<usize>) -> Result<BlockKind, Misuse> {
        let (double_free, foreign) =
            (Misuse::double_free(address, claimed), Misuse::foreign(address, claimed));
        if self.pages.chunk_map.len_around(address).is_none() {
            let large = self.large.lock();
            let was_ours = || large.was_freed(address) || self.pages.chunk_map.was_chunk(address);
            return large
                .capacity(address)
                .map(BlockKind::Mapping)
                .ok_or_else(|| if was_ours() { double_free } else { foreign });
        }
        // SAFETY: the chunk map has the chunk. It can go only if no block in it is live, which is misuse.
        let tag = unsafe { Chunk::around(address) }.tag(Chunk::page_of(address));
        match (tag.class(), tag.run_pages()) {
            (Some(class), _) => {
                // SAFETY: as above, and the tag was just read.
                unsafe { self.bins.expect_taken(address, class, tag, claimed) }
                    .map(|()| BlockKind::Small(class))
            }
            (_, Some(pages)) if address.is_multiple_of(PAGE) => Ok(BlockKind::Run(pages * PAGE)),
            _ => Err(if self.pages.is_free(address) { double_free } else { foreign }),
        }
    }

    /// # Safety
    /// `kind` is what [`identify`](Self::identify) said of `address`, and nobody uses the block
    /// afterwards. In a hardened build it is full of poison, unless it is a mapping.
    pub(crate) unsafe fn give(&self, address: usize, kind: BlockKind) {
        // SAFETY: the caller's promise.
        let given = unsafe {
            match kind {
                BlockKind::Small(class) => {
                    self.give_small(class, &[Slot::new(address)]);
                    Some(())
                }
                BlockKind::Run(_) => self.pages.give(address, &self.budget),
                BlockKind::Mapping(_) => self.large.lock().give(address, &self.budget),
            }
        };
        given.unwrap_or_else(|| Misuse::double_free(address, None).abort());
    }

    /// Gives a run or a mapping room for `size` bytes without copying, and tells where and what it then is. A block
    /// that shrinks stays where it is.
    ///
    /// # Safety
    /// `kind` is what `identify` said of `address`, and the caller gives up the bytes past `size`, which is from 1 to
    /// [`MAX_SIZE`], and for a run fits a chunk. A block that has a canary needs a new one afterwards.
    pub(crate) unsafe fn resize(
        &self,
        address: usize,
        kind: BlockKind,
        size: usize,
        align: usize,
    ) -> Option<(usize, BlockKind)> {
        let resized = match kind {
            BlockKind::Small(_) => return None,
            BlockKind::Run(bytes) => {
                let pages = size.div_ceil(PAGE);
                // SAFETY: the caller's promise.
                unsafe { self.pages.resize(address..address + bytes, pages, &self.budget) }?;
                (address, BlockKind::Run(pages * PAGE))
            }
            BlockKind::Mapping(_) => {
                // SAFETY: the caller's promise.
                let start = unsafe { self.large.lock().resize(address, size, align, &self.budget) }?;
                (start, BlockKind::Mapping(size.next_multiple_of(memory::page_size())))
            }
        };
        self.shed_excess();
        Some(resized)
    }

    /// Gives the system all but the pages of live blocks.
    ///
    /// # Safety
    /// Nobody else uses the backend, now or later.
    pub(crate) unsafe fn dismantle(&self) {
        self.purge(Purge::All, usize::MAX);
        // SAFETY: the caller's promise.
        unsafe {
            self.large.lock().dismantle();
            self.pages.dismantle();
        }
    }

    #[inline]
    fn shed_excess(&self) {
        if let Some(excess) = decay::excess(&self.budget) {
            self.purge(Purge::Unrefused, excess);
        }
    }

    /// Gives about `wanted` idle bytes back to the system, and tells how many.
    #[cold]
    pub(crate) fn purge(&self, which: Purge, wanted: usize) -> usize {
        let purged = self.large.lock().purge(which, wanted, &self.budget);
        purged + self.pages.purge(which, wanted.saturating_sub(purged), &self.budget)
    }
}
