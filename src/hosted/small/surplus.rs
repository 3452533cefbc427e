//! Which slabs are split: those of a class that has far more free blocks than it is using up, and only where the gaps
//! are of use to somebody.

use super::bins::{Bin, Bins, Ring, Source};
use super::slab::{Cut, Slab};
use super::split::{gaps, split};
use crate::hosted::chunks::chunk::{SLAB, page};
use crate::hosted::common::effort::Effort;
use crate::hosted::common::size_class::Class;
use core::sync::atomic::Ordering::Relaxed;

/// A class keeps this many free bytes, or an eighth of its slabs...
const KEPT: usize = 32 << 10;
/// ...and what it would use up in this many reviews, at its present pace.
const HORIZON: usize = 16;

/// What the gaps are wanted for.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// Spans of this length, for which an arena is growing.
    Spans(usize),
    /// Whole pages, for the system.
    Pages,
    /// Anything, before a request fails.
    Any,
}

impl Need {
    fn is_met_by(self, slab: Slab, cut: Cut) -> bool {
        match self {
            Need::Spans(len) => {
                gaps(slab, cut).map(|gap| gap.len()).filter(|&gap| gap >= len.min(SLAB / 4)).sum::<usize>()
                    >= SLAB / 4
            }
            // A gap at the slab's edge will most likely merge with what lies beyond.
            Need::Pages => gaps(slab, cut).any(|gap| gap.start.next_multiple_of(page()) + page() <= gap.end),
            Need::Any => gaps(slab, cut).next().is_some(),
        }
    }
}

impl Bin {
    /// The free blocks that the class does not seem to need. It starts a new period of watching.
    fn review(&self, ring: &mut Ring, cut: Cut) -> usize {
        let free = self.free.load(Relaxed);
        let (before, fewest) = (ring.reviewed, ring.fewest.min(free));
        (ring.reviewed, ring.fewest, ring.scanned) = (free, free, ring.scanned.min(fewest));
        let kept = (KEPT / cut.size()).max(ring.slabs * cut.blocks() / 8);
        fewest.saturating_sub(kept + before.saturating_sub(free).saturating_mul(HORIZON))
    }

    /// Looks at the first slab, if there is one. It is split if that meets the `need`, or else goes last.
    fn split_first(&self, ring: &mut Ring, class: Class, need: Need, source: Source) -> Option<usize> {
        let (slab, cut) = (ring.head?, Cut::of(class));
        let free = slab.free_count();
        if !need.is_met_by(slab, cut) {
            ring.head = Some(slab.next());
            return Some(0);
        }
        slab.unlink(&mut ring.head);
        ring.slabs -= 1;
        self.free.store(self.free.load(Relaxed) - free, Relaxed);
        debug_assert!(self.agrees_with(ring, cut));
        ring.reviewed = ring.reviewed.saturating_sub(free);
        ring.scanned = ring.scanned.saturating_sub(free);
        // SAFETY: a slab in a ring is whole and has a live block, and the bin's lock is held.
        unsafe { split(slab, class, &mut source.arenas.arena(slab.chunk().shard()).lock(), source.budget) };
        Some(free)
    }

    /// Goes on round the ring for up to `slabs` slabs, until about `blocks` free ones have gone to the arenas or the
    /// `effort` is spent. Counts both down.
    fn split_some(&self, ring: &mut Ring, class: Class, job: &mut Job, effort: &mut Effort, source: Source) {
        while !job.is_done() && !effort.is_spent() {
            let Some(freed) = self.split_first(ring, class, job.need, source) else { return job.slabs = 0 };
            (job.slabs, job.blocks) = (job.slabs - 1, job.blocks.saturating_sub(freed));
            effort.count_visits(if freed > 0 { 32 } else { 4 });
        }
    }
}

/// The splitting that is left to do in one bin.
#[derive(Clone, Copy)]
pub(crate) struct Job {
    need: Need,
    slabs: usize,
    blocks: usize,
}

impl Job {
    pub(crate) fn is_done(self) -> bool {
        self.slabs == 0 || self.blocks == 0
    }
}

impl Bins {
    /// Splits some of the surplus of `shard`, because an arena had to grow for a span of `len` bytes, and tells
    /// whether it did.
    pub(crate) fn split_for(&self, shard: usize, len: usize, effort: &mut Effort, source: Source) -> bool {
        let mut has_split = false;
        for (class, bin) in Class::all_small().map(|class| (class, self.bin(shard, class))) {
            let has_many = bin.free.load(Relaxed) * class.size() > KEPT;
            if let Some(mut ring) = has_many.then(|| bin.ring.try_lock()).flatten() {
                let blocks = bin.review(&mut ring, Cut::of(class));
                let mut job = Job { need: Need::Spans(len), slabs: ring.slabs, blocks };
                bin.split_some(&mut ring, class, &mut job, effort, source);
                has_split |= job.blocks < blocks;
            }
        }
        has_split
    }

    /// Begins a pass's work on one bin. Its slabs are looked at again only if it has gained free blocks.
    pub(crate) fn age(&self, shard: usize, class: Class) -> Job {
        let (bin, cut) = (self.bin(shard, class), Cut::of(class));
        let mut ring = bin.ring.lock();
        bin.demand.store(bin.demand.load(Relaxed) / 2, Relaxed);
        // A review judges only the blocks that were free all the time since the one before.
        let judged = ring.fewest.min(bin.free.load(Relaxed));
        let surplus = bin.review(&mut ring, cut);
        let blocks = if judged > ring.scanned + ring.scanned / 16 { surplus } else { 0 };
        if blocks > 0 {
            ring.scanned = judged;
        }
        Job { need: Need::Pages, slabs: ring.slabs, blocks }
    }

    /// Goes on with the `job` in one bin.
    pub(crate) fn work_on(
        &self,
        (shard, class): (usize, Class),
        job: &mut Job,
        effort: &mut Effort,
        source: Source,
    ) {
        let bin = self.bin(shard, class);
        bin.split_some(&mut bin.ring.lock(), class, job, effort, source);
    }

    /// Splits every slab that meets the `need`, however busy its class.
    pub(crate) fn split_all(&self, need: Need, source: Source) {
        for (shard, class) in
            source.arenas.in_use().flat_map(|shard| Class::all_small().map(move |class| (shard, class)))
        {
            let bin = self.bin(shard, class);
            if bin.free.load(Relaxed) > 0 {
                let mut ring = bin.ring.lock();
                let mut job = Job { need, slabs: ring.slabs, blocks: usize::MAX };
                bin.split_some(&mut ring, class, &mut job, &mut Effort::unbounded(), source);
            }
        }
    }
}
