//! Splitting resident memory into its parts, without a walk over the blocks.
//!
//! The totals tell how many bytes of the taken pages are used, cached or free. A taken page that is not resident has no
//! header, so it lies in a slab or within one block, and comes off the total that it belongs to.

use super::page_runs::PageUse;
use super::parts::Part;
use super::spans::slab_at;
use crate::hosted::arena::block::{HEADER, overlap, span_for};
use crate::hosted::cache::Cache;
use crate::hosted::chunks::chunk::SLAB;
use crate::hosted::common::size_class::Label;
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::small::slab::{Cut, Slab};
use crate::os::{MappedVec, memory};
use crate::support::resident::{Resident, Uncompared};
use crate::support::stats::Stats;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

/// The start and the size of each cached block, in address order.
struct Cached<'locks>(MappedVec<(usize, usize)>, &'locks AllLocks);

impl<'locks> Cached<'locks> {
    /// With no memory for the list, or with damaged headers, some blocks pass for live ones.
    fn of(locks: &'locks AllLocks) -> Self {
        let mut blocks = MappedVec::default();
        _ = locks.each_cached_size(&mut |address, size| _ = blocks.push((address, size)));
        blocks.sort();
        Cached(blocks, locks)
    }

    #[inline(never)]
    fn within(&self, bytes: Range<usize>) -> &[(usize, usize)] {
        let rest = &self.0[self.0.partition_point(|&(start, size)| start + size <= bytes.start)..];
        &rest[..rest.partition_point(|&(start, _)| start < bytes.end)]
    }

    #[inline(never)]
    fn bytes(&self) -> usize {
        self.0.iter().map(|&(_, size)| size).sum()
    }

    /// The free bytes of the slabs that have no other blocks.
    fn free_beside(&self) -> usize {
        let slabs = self.0.chunk_by(|one, next| one.0 / SLAB == next.0 / SLAB);
        let slabs = slabs.filter_map(|blocks| self.1.whole_slab(blocks[0].0));
        slabs
            .filter(|&(slab, cut)| self.are_all_of(slab, cut))
            .map(|(slab, cut)| slab.free_count() * cut.size())
            .sum()
    }

    fn are_all_of(&self, slab: Slab, cut: Cut) -> bool {
        self.within(slab.start()..slab.start() + SLAB).len() + slab.free_count() >= cut.blocks()
    }
}

/// Bytes of taken pages.
#[derive(Default)]
struct Split {
    used: usize,
    cached: usize,
    free: usize,
}

impl Split {
    /// Adds a `run` of taken pages that have no header.
    fn add_run(&mut self, run: Range<usize>, is_in_chunk: bool, cached: &Cached) {
        let part = |block: Range<usize>| overlap(block, run.clone()).len();
        let mut unused: usize =
            cached.within(run.clone()).iter().map(|&(at, size)| part(at..at + size)).sum();
        self.cached += unused;
        let mut place = run.start;
        while is_in_chunk && place < run.end {
            if let Some((slab, cut)) = cached.1.whole_slab(place) {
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

impl AllLocks {
    /// The whole slab at `address`, if there is one and its record is sound.
    #[inline(never)]
    fn whole_slab(&self, address: usize) -> Option<(Slab, Cut)> {
        let (state, _) = self.chunk_around(address)?;
        let (class, slab) = slab_at(state, address).ok()??;
        state.chunk.tag(address).split_class().is_none().then(|| (slab, Cut::of(class)))
    }

    pub(in crate::hosted) fn with_resident(&self, stats: Stats) -> Stats {
        Stats { resident: Uncompared(Some(self.resident())), ..stats }
    }

    #[inline(never)]
    pub(in crate::hosted) fn resident(&self) -> Resident {
        let (cached, mut absent) = (Cached::of(self), Split::default());
        let (mut taken, mut idle_bytes, mut records, mut not_taken) =
            (0, 0, self.records_outside_chunks(), 0);
        let mut add = |part: Part| {
            part.each_run(&mut |run, used_for| match used_for {
                PageUse::Records => records += run.len(),
                PageUse::Taken => taken += run.len(),
                PageUse::Idle => idle_bytes += run.len(),
                PageUse::Absent => absent.add_run(run, matches!(part, Part::Chunk(_)), &cached),
            });
        };
        for state in self.chunk_states() {
            add(Part::Chunk(state));
            not_taken += state.count(|word| !word.taken);
        }
        self.extents().for_each(|extent| add(Part::Mapping(extent)));
        let (all, rounding, slab_ends) = self.totals(&cached, not_taken);

        // Swapped pages can make a part too large, but not the sum.
        let mut share = |bytes: usize| {
            let bytes = bytes.min(taken);
            taken -= bytes;
            bytes
        };
        let cached_bytes = share(all.cached.saturating_sub(absent.cached));
        let pinned_bytes = share(all.free.saturating_sub(absent.free));
        let used = share(all.used.saturating_sub(absent.used));
        let rounding = (rounding as f64 * used as f64 / (all.used + cached.bytes()).max(1) as f64) as usize;
        let rounding = rounding.min(used);
        let rounding_bytes = rounding + share(slab_ends);
        let record_bytes = records + taken;
        Resident {
            live_bytes: used - rounding,
            rounding_bytes,
            cached_bytes,
            idle_bytes,
            pinned_bytes,
            record_bytes,
        }
    }

    /// The bytes of all taken pages, the rounding of the used and cached blocks, and the ends of slabs that hold no block.
    fn totals(&self, cached: &Cached, not_taken: usize) -> (Split, usize, usize) {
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
        self.extents().for_each(|extent| all.used += extent.used);
        let in_their_slabs = cached.free_beside();
        all.used = all.used.saturating_sub(cached.bytes());
        all.free = all.free.saturating_sub(not_taken + in_their_slabs);
        all.cached = cached.bytes() + in_their_slabs;
        (all, rounding, slab_ends)
    }

    /// Estimates the bytes that `blocks` lose to rounding, by the mean of the shards that have had such requests.
    fn rounding_of(&self, label: Label, blocks: usize) -> usize {
        let arenas = &self.instance.backend.arenas;
        let estimates = arenas.homes.in_use().filter_map(|shard| arenas.slack(shard).of(label, blocks));
        let (shards, sum) =
            estimates.fold((0, 0), |(shards, sum), bytes| (shards + 1, bytes.saturating_add(sum)));
        sum / shards.max(1)
    }

    fn records_outside_chunks(&self) -> usize {
        let mut sum = 0;
        let mut add = |bytes: Range<usize>| {
            let pages = bytes.start / memory::page_size() * memory::page_size()..bytes.end;
            _ = memory::each_run(pages, &mut |run, is_resident| sum += run.len() * usize::from(is_resident));
        };
        let start = ptr::from_ref(self.instance).addr();
        add(start..start + size_of_val(self.instance));
        self.instance.backend.room_for_shards().for_each(&mut add);
        for start in self.caches().in_use().map(|cache| ptr::from_ref(cache).addr()) {
            add(start..start + size_of::<Cache>());
        }
        #[cfg(has_sampler)]
        self.instance.sampler.lock().each_mapping(&mut add);
        sum
    }
}
