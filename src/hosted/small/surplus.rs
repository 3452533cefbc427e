//! Which slabs are split: those of a class that has a *surplus* of free blocks, and only where the gaps are of use to
//! somebody.

use super::bins::{Bin, Bins, Ring};
use super::slab::{Cut, Slab};
use super::split::{gaps, split};
use crate::hosted::arena::homes::Home;
use crate::hosted::arena::shape::STEP;
use crate::hosted::arena::shards::Source;
use crate::hosted::chunks::chunk::{SLAB, page};
use crate::hosted::common::effort::{Effort, SHARE};
use crate::hosted::common::size_class::Class;
use crate::os::{Guard, memory};
use core::sync::atomic::Ordering::Relaxed;

/// What the gaps are wanted for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    /// Spans of this length, for which an arena would have to grow.
    Spans(usize),
    /// Whole pages, for the system. A split writes headers, so it waits while a forked child shares the slab.
    UnsharedPages,
    /// Whole pages, at the program's request.
    Pages,
    /// Anything, before a request fails.
    Any,
}

impl Need {
    fn is_met_by(self, slab: Slab, cut: Cut) -> bool {
        match self {
            Need::Spans(len) => {
                // Shorter gaps would stay unused, and a split that frees little only slows the survivors' frees.
                let useful = gaps(slab, cut).map(|gap| gap.len()).filter(|&gap| gap >= len.min(SLAB / 4));
                useful.sum::<usize>() >= SLAB / 8
            }
            // A gap at the slab's edge will most likely merge with what lies beyond.
            Need::UnsharedPages | Need::Pages => {
                gaps(slab, cut).any(|gap| gap.start.next_multiple_of(page()) + page() <= gap.end)
            }
            Need::Any => gaps(slab, cut).next().is_some(),
        }
    }
}

/// The splitting that is left to do in one bin: until it has visited so many slabs, or freed so many blocks.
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

impl Bin {
    /// Goes on round the ring with the `job`, until that is done or the `effort` is spent.
    fn split_some(
        &self,
        ring: &mut Guard<'_, Ring>,
        class: Class,
        job: &mut Job,
        effort: &mut Effort,
        source: Source,
    ) {
        while !job.is_done() && !effort.is_spent() {
            let Some(slab) = ring.head else { return job.slabs = 0 };
            job.slabs -= 1;
            effort.count_visits(4);
            if !job.need.is_met_by(slab, Cut::of(class)) {
                ring.head = Some(slab.next());
                continue;
            }
            effort.count_call(0);
            let bytes = slab.start()..slab.start() + SLAB;
            if job.need == Need::UnsharedPages && ring.unlocked(|| memory::is_shared(bytes)) {
                // The next period tries again.
                return (job.slabs, ring.scanned) = (0, 0);
            }
            if ring.head != Some(slab) {
                continue;
            }
            slab.unlink(&mut ring.head);
            (ring.slabs, job.blocks) = (ring.slabs - 1, job.blocks.saturating_sub(slab.free_count()));
            ring.scanned = ring.scanned.saturating_sub(slab.free_count());
            self.count_taken(ring, slab.free_count());
            debug_assert!(self.agrees_with(ring, Cut::of(class)));
            // SAFETY: a slab in a ring is whole and has a live block, and the bin's lock is held.
            source
                .arenas
                .give_to(slab.chunk().shard(), |arena| unsafe { split(slab, class, arena, source.budget) });
        }
    }
}

impl Bins {
    /// Splits a few slabs of each class that has a surplus, at `home` and in one other shard, before an arena grows for
    /// a span of `len` bytes. Tells whether it did. It waits for no bin's lock.
    #[cold]
    pub(crate) fn split_for(&self, home: Home, len: usize, source: Source) -> bool {
        let (mut effort, mut has_split) = (Effort::new(SHARE / 2), false);
        for shard in source
            .arenas
            .neighbours(home, home.shard())
            .take(2)
            .filter(|&it| source.arenas.may_borrow(home, it))
        {
            for class in Class::all_small().take_while(|_| len <= SLAB) {
                let (bin, cut) = (self.bin(shard, class), Cut::of(class));
                let surplus = |slabs: usize| cut.surplus(bin.free.load(Relaxed), slabs);
                let Some(mut ring) = (surplus(0) > 0).then(|| bin.ring.try_lock()).flatten() else {
                    continue;
                };
                let blocks = surplus(ring.slabs).min(STEP / cut.size());
                let mut job = Job { need: Need::Spans(len), slabs: ring.slabs, blocks };
                bin.split_some(&mut ring, class, &mut job, &mut effort, source);
                has_split |= job.blocks < blocks;
            }
        }
        has_split
    }

    /// Ends a period for one bin. Its slabs are split if a surplus has lasted the whole period, and has grown since
    /// they were last visited.
    pub(crate) fn review(&self, shard: usize, class: Class) -> Job {
        let bin = self.bin(shard, class);
        if bin.free.load(Relaxed) == 0 && !bin.is_busy.load(Relaxed) {
            return Job { need: Need::UnsharedPages, slabs: 0, blocks: 0 };
        }
        let mut ring = bin.ring.lock();
        bin.is_busy.store(ring.slabs > 0, Relaxed);
        let unused = core::mem::replace(&mut ring.fewest, bin.free.load(Relaxed));
        // A surplus that only wavers would have the same slabs visited in every period.
        let has_grown = unused > ring.scanned + ring.scanned / 16;
        let blocks = if has_grown { Cut::of(class).surplus(unused, 0) } else { 0 };
        if blocks > 0 {
            ring.scanned = unused;
        }
        Job { need: Need::UnsharedPages, slabs: ring.slabs, blocks }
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
        let mut effort = Effort::UNBOUNDED;
        for shard in source.arenas.homes.in_use() {
            for class in Class::all_small().filter(|&class| self.bin(shard, class).free.load(Relaxed) > 0) {
                let (bin, mut ring) = (self.bin(shard, class), self.bin(shard, class).ring.lock());
                let mut job = Job { need, slabs: ring.slabs, blocks: usize::MAX };
                bin.split_some(&mut ring, class, &mut job, &mut effort, source);
            }
        }
    }
}
