//! Looking at a whole allocator while every one of its locks is held.

use super::central::Central;
use super::chunk::Chunk;
use super::class::{Class, MAX_SMALL, PAGE};
use super::mappings::{Extent, Mappings};
use super::pages::Chunks;
use super::slab::Slab;
use super::space::Space;
use super::store::{MANY_MAPPINGS, MAX_RUN};
use crate::heap::{Stats, canary};
use crate::os::{Hold, memory};
use core::ops::Range;

/// What a run of a chunk's pages is.
#[derive(Clone, Copy)]
pub(super) enum Run {
    Free,
    Slab(Class, Slab),
    /// One block, or a slab that is being made or taken apart.
    Block,
}

/// The figures of one instant. Not public API.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Usage {
    /// As `stats` gives them.
    pub stats: Stats,
    /// The bytes of pages that are in use.
    pub used_pages: usize,
    /// The bytes of pages that are idle.
    pub idle_pages: usize,
    /// The live blocks that have mappings of their own.
    pub mapped_blocks: usize,
    /// Their bytes.
    pub mapped_bytes: usize,
}

/// Holds every lock. Threads go on using their caches, and wait for anything else.
pub(super) struct Survey {
    pub(super) central: &'static Central,
    /// False in a fork handler, where this thread holds the locks already.
    has_locked: bool,
}

impl Survey {
    pub(super) fn new(central: &'static Central) -> Self {
        let has_locked = !central.register.is_held_here();
        if has_locked {
            central.hold();
        }
        Survey { central, has_locked }
    }

    pub(super) fn chunks(&self) -> &Chunks {
        // SAFETY: the lock is held while `self` lives.
        unsafe { self.central.store.pages.chunks.held() }
    }

    pub(super) fn mappings(&self) -> &Mappings {
        // SAFETY: the lock is held while `self` lives.
        unsafe { self.central.store.mappings.held() }
    }

    /// Each chunk in address order.
    pub(super) fn spaces(&self) -> impl Iterator<Item = &Space> {
        // SAFETY: the page heap's lock is held, and the atlas has its chunks.
        unsafe { self.central.store.pages.atlas.chunks_from(0).map(|chunk| self.chunks().space(chunk)) }
    }

    /// Each mapping of a very large block, live or spare.
    pub(super) fn extents(&self) -> impl Iterator<Item = Extent> {
        self.mappings().live.iter().chain(self.mappings().spare.iter()).map(|node| node.value)
    }

    /// The runs of one chunk, by their pages.
    pub(super) fn runs(&self, space: &Space) -> impl Iterator<Item = (Range<usize>, Run)> {
        let chunk: Chunk = space.chunk;
        space.cells.runs().map(move |(pages, is_free)| match chunk.tag(pages.start).class() {
            _ if is_free => (pages, Run::Free),
            // SAFETY: the tag says that the run is a slab, and every bin's lock is held.
            Some(class) => (pages.clone(), Run::Slab(class, unsafe { Slab::at(chunk, pages.start) })),
            None => (pages, Run::Block),
        })
    }

    /// Calls `work` with the class and the slots of each stack of each cache.
    pub(super) fn for_each_stack(&self, mut work: impl FnMut(Class, &[super::slab::Slot])) {
        // SAFETY: the lock is held while `self` lives.
        for cache in unsafe { self.central.register.held() }.caches() {
            Class::all().for_each(|class| work(class, cache.blocks(class)));
        }
    }

    pub(super) fn usage(&self) -> Usage {
        let (ledger, mappings) = (&self.central.store.ledger, self.mappings());
        Usage {
            stats: self.stats(),
            used_pages: ledger.used(),
            idle_pages: ledger.idle(),
            mapped_blocks: mappings.live_count,
            mapped_bytes: mappings.live.iter().map(|node| node.value.used).sum(),
        }
    }

    /// The largest request that takes no new memory, given the `longest` free run and the largest free block
    /// of a slab.
    fn largest_request(&self, longest: usize, largest_small: usize) -> usize {
        let ledger = &self.central.store.ledger;
        let allowed = ledger.limit().saturating_sub(ledger.used());
        let spare = self.mappings().spare.iter().last().map_or(0, |node| node.value.len);
        let mapping = spare.min(allowed / memory::page_size() * memory::page_size());
        let run = longest.min(allowed / PAGE * PAGE).min(MAX_RUN);
        if mapping > MAX_RUN && self.mappings().live_count < MANY_MAPPINGS {
            return mapping;
        }
        if run > MAX_SMALL {
            return run;
        }
        let new_slab = Class::all().rfind(|class| (class.pages() + class.page_align() - 1) * PAGE <= run);
        largest_small.max(new_slab.map_or(0, Class::size))
    }

    pub(super) fn stats(&self) -> Stats {
        let ledger = &self.central.store.ledger;
        let mut stats = Stats { peak_used_bytes: ledger.peak(), ..Stats::default() };
        let (mut longest, mut largest_small) = (0, 0);
        let mut count = |used: usize, free: usize, size: usize| {
            (stats.used_blocks, stats.used_bytes) =
                (stats.used_blocks + used, stats.used_bytes + used * size);
            (stats.free_blocks, stats.free_bytes) =
                (stats.free_blocks + free, stats.free_bytes + free * size);
        };
        let mut total = 0;
        for space in self.spaces() {
            total += space.pages.end * PAGE;
            longest = longest.max(space.cells.longest() * PAGE);
            for (pages, run) in self.runs(space) {
                match run {
                    Run::Free => count(0, 1, pages.len() * PAGE),
                    Run::Block => count(1, 0, pages.len() * PAGE),
                    Run::Slab(class, slab) => {
                        let free = slab.free_count().min(class.blocks());
                        count(class.blocks() - free, free, class.size());
                        largest_small = largest_small.max(free.min(1) * class.size());
                    }
                }
            }
        }
        for extent in self.extents() {
            total += extent.len;
            count(usize::from(extent.used > 0), 0, extent.used);
            count(0, usize::from(extent.len > extent.used), extent.len - extent.used);
        }
        self.for_each_stack(|class, slots| {
            // A cache that is being emptied may still show blocks that its slabs have back.
            let cached = slots.len().min(stats.used_blocks).min(stats.used_bytes / class.size());
            (stats.used_blocks, stats.used_bytes) =
                (stats.used_blocks - cached, stats.used_bytes - cached * class.size());
            (stats.free_blocks, stats.free_bytes) =
                (stats.free_blocks + cached, stats.free_bytes + cached * class.size());
        });
        let largest = self.largest_request(longest, largest_small).saturating_sub(canary::OVERHEAD);
        Stats {
            total_bytes: total,
            overhead_bytes: total.saturating_sub(stats.used_bytes + stats.free_bytes),
            largest_free_block: largest,
            longest_run: longest,
            ..stats
        }
    }
}

impl Drop for Survey {
    fn drop(&mut self) {
        if self.has_locked {
            self.central.let_go();
        }
    }
}
