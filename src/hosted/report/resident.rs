//! Splitting resident memory into its parts, without a walk over the blocks.
//!
//! The totals tell how many bytes of the taken pages are used, cached or free. A taken page that is not resident has no
//! header, so it lies in a slab or within one block, and comes off the total that it belongs to.
//!
//! The system is asked about one chunk or mapping at a time, with no lock held. So on a heap that is changing, the parts
//! are not quite of one instant.

use super::cached::Cached;
use super::page_runs::{Answers, PageUse};
use super::parts::Part;
use crate::hosted::arena::block::{HEADER, overlap, span_for};
use crate::hosted::cache::Cache;
use crate::hosted::chunks::chunk::SLAB;
use crate::hosted::common::size_class::Label;
use crate::hosted::instance::Instance;
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::small::slab::Cut;
use crate::os::{MappedVec, memory};
use crate::support::resident::Resident;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

/// Bytes of taken pages.
#[derive(Default)]
struct Split {
    used: usize,
    cached: usize,
    free: usize,
}

impl Split {
    /// Adds a `run` of taken pages that have no header. The `locks` are held if it is in a chunk.
    fn add_run(&mut self, run: Range<usize>, locks: Option<&AllLocks>, cached: &Cached) {
        let part = |block: Range<usize>| overlap(block, run.clone()).len();
        let mut unused: usize =
            cached.within(run.clone()).iter().map(|&(at, size)| part(at..at + size)).sum();
        self.cached += unused;
        let mut place = run.start;
        while let Some(locks) = locks.filter(|_| place < run.end) {
            if let Some((slab, cut)) = locks.whole_slab(place) {
                let blocks = (0..cut.blocks()).filter(|&block| slab.is_free(cut, block));
                let free: usize = blocks.map(|block| part(slab.block(cut, block))).sum();
                *(if cached.are_all_of(slab, cut) { &mut self.cached } else { &mut self.free }) += free;
                unused += free;
            }
            place = (place + 1).next_multiple_of(SLAB);
        }
        self.used += run.len().saturating_sub(unused);
    }
}

/// What the system says of the pages of chunks and mappings.
#[derive(Default)]
struct Pages {
    records: usize,
    idle: usize,
    /// The taken ones that are not resident: all their bytes, and what those are for.
    absent_bytes: usize,
    absent: Split,
}

impl Pages {
    fn add(&mut self, run: Range<usize>, used_for: PageUse, locks: Option<&AllLocks>, cached: &Cached) {
        match used_for {
            PageUse::Records => self.records += run.len(),
            PageUse::Taken => {}
            PageUse::Idle => self.idle += run.len(),
            PageUse::Absent => {
                self.absent_bytes += run.len();
                self.absent.add_run(run, locks, cached);
            }
        }
    }

    fn of(instance: &'static Instance, cached: &Cached) -> Self {
        let (mut pages, mut answers, mut from, mut asked) = (Pages::default(), Answers::default(), 0, None);
        loop {
            let locks = AllLocks::new(instance);
            if let Some((state, _)) = asked.take().and_then(|start| locks.chunk_around(start)) {
                let add = &mut |run, used_for| pages.add(run, used_for, Some(&locks), cached);
                Part::Chunk(state).each_run(&|range, visit| answers.each_run(range, visit), add);
            }
            match locks.part_from(from) {
                None => return pages,
                Some(Part::Chunk(state)) => {
                    let bytes = state.chunk.start()..state.top;
                    drop(locks);
                    (from, asked) = (bytes.start + 1, Some(bytes.start));
                    answers.ask(bytes);
                }
                Some(Part::Mapping(extent)) => {
                    drop(locks);
                    from = extent.start + 1;
                    Part::Mapping(extent).each_run(&memory::each_run, &mut |run, used_for| {
                        pages.add(run, used_for, None, cached)
                    });
                }
            }
        }
    }
}

/// What the allocator's own totals say, at one instant.
struct Totals {
    taken: usize,
    all: Split,
    /// The rounding of the used and cached blocks, and the ends of slabs that hold no block.
    rounding: usize,
    slab_ends: usize,
}

impl Instance {
    pub(in crate::hosted) fn resident(&'static self) -> Resident {
        self.resident_beside(&Cached::of(self))
    }

    #[inline(never)]
    pub(super) fn resident_beside(&'static self, cached: &Cached) -> Resident {
        let in_their_slabs = cached.free_beside(self);
        let Totals { taken, all, rounding, slab_ends } = AllLocks::new(self).totals(cached, in_their_slabs);
        let Pages { records, idle: idle_bytes, absent_bytes, absent } = Pages::of(self, cached);
        let (mut taken, records) =
            (taken.saturating_sub(absent_bytes), records + self.records_outside_chunks());

        // Swapped pages can make a part too large, but not the sum.
        let mut share = |bytes: usize| {
            let bytes = bytes.min(taken);
            taken -= bytes;
            bytes
        };
        let cached_bytes = share(all.cached.saturating_sub(absent.cached));
        let pinned_bytes = share(all.free.saturating_sub(absent.free));
        let used = share(all.used.saturating_sub(absent.used));
        let rounding =
            (rounding as f64 * used as f64 / (all.used + cached.tally.bytes).max(1) as f64) as usize;
        let rounding = rounding.min(used);
        let rounding_bytes = rounding + share(slab_ends);
        let record_bytes = records + taken;
        Resident {
            live_bytes: used - rounding + self.backend.budget.outside.bytes(),
            rounding_bytes,
            cached_bytes,
            idle_bytes,
            pinned_bytes,
            record_bytes,
        }
    }

    fn records_outside_chunks(&'static self) -> usize {
        let (mut ranges, mut sum) = (MappedVec::default(), 0);
        AllLocks::new(self).each_table(&mut |bytes| _ = ranges.push((bytes.start, bytes.end)));
        for &(start, end) in ranges.iter() {
            let pages = start / memory::page_size() * memory::page_size()..end;
            memory::each_run(pages, &mut |run, is_resident| sum += run.len() * usize::from(is_resident));
        }
        sum
    }
}

impl AllLocks {
    /// `in_their_slabs` are the free bytes of the slabs that only `cached` blocks keep.
    fn totals(&self, cached: &Cached, in_their_slabs: usize) -> Totals {
        let (mut all, mut rounding, mut slab_ends) = (Split::default(), 0, 0);
        let mut blocks = [0; Label::COUNT];
        for arena in self.arenas() {
            all.used += arena.used.bytes;
            all.free += arena.index.bytes - arena.index.blocks * HEADER;
            for label in Label::all() {
                let with_header = arena.census.with_header(label);
                blocks[label.index()] += with_header + arena.census.survivors(label);
                if let Some(class) = label.class().filter(|class| class.is_small()) {
                    rounding += with_header * (span_for(class.size()) - HEADER - class.size());
                }
            }
        }
        for (_, class, bin, ring) in self.bins() {
            let cut = Cut::of(class);
            let free = bin.free.load(Relaxed).min(ring.slabs * cut.blocks());
            blocks[class.index()] += ring.slabs * cut.blocks() - free;
            all.used += (ring.slabs * cut.blocks() - free) * cut.size();
            all.free += free * cut.size();
            slab_ends += ring.slabs * (SLAB - cut.blocks() * cut.size());
        }
        for label in Label::all() {
            rounding += self.rounding_of(label, blocks[label.index()]);
        }
        let (taken, in_mappings) =
            (self.instance.backend.budget.used(), self.extents().map(|it| it.used).sum());
        let in_chunks: usize = self.arenas().map(|arena| arena.extent).sum();
        let not_taken = in_chunks.saturating_sub(taken.saturating_sub(in_mappings));
        all.used = (all.used + in_mappings).saturating_sub(cached.tally.bytes);
        all.free = all.free.saturating_sub(not_taken + in_their_slabs);
        all.cached = cached.tally.bytes + in_their_slabs;
        Totals { taken, all, rounding, slab_ends }
    }

    /// Estimates the bytes that `blocks` lose to rounding, by the mean of the shards that have had such requests.
    fn rounding_of(&self, label: Label, blocks: usize) -> usize {
        let arenas = &self.instance.backend.arenas;
        let estimates = arenas.homes.in_use().filter_map(|shard| arenas.slack(shard).of(label, blocks));
        let (shards, sum) =
            estimates.fold((0, 0), |(shards, sum), bytes| (shards + 1, bytes.saturating_add(sum)));
        sum / shards.max(1)
    }

    /// Calls `visit` with the bytes of each of the allocator's tables that lie outside its chunks.
    fn each_table(&self, visit: &mut dyn FnMut(Range<usize>)) {
        let start = ptr::from_ref(self.instance).addr();
        visit(start..start + size_of_val(self.instance));
        self.instance.backend.room_for_shards().for_each(&mut *visit);
        for start in self.caches().in_use().map(|cache| ptr::from_ref(cache).addr()) {
            visit(start..start + size_of::<Cache>());
        }
        #[cfg(has_sampler)]
        self.instance.sampler.lock().each_mapping(visit);
    }
}
