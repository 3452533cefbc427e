//! Blocks of over 4 MiB (1 MiB with 32 bits), each a mapping of its own, and a few freed mappings kept for reuse. It
//! owns those mappings, and touches `common`, the core and `os`. Of `arena` and `chunks` it knows only shards, their
//! ledgers, and sizes.
//!
//! A mapping belongs to the shard of the thread that last put a block in it. For a system call it is taken out of its
//! tree and the lock is opened. Meanwhile the caller has a permit.

pub(super) mod blocks;
pub(super) mod extent;
mod huge_pages;
mod purge;

use crate::hosted::arena::homes::Home;
use crate::hosted::arena::shards::{Arenas, Source};
use crate::hosted::common::budget::Budget;
use crate::hosted::common::grant::Grant;
use crate::hosted::common::hardened::KEEPS_DIRTY_MAPPINGS;
use crate::hosted::common::per_shard::PerShard;
use crate::os::{Guard, Mutex, memory, wait};
use crate::support::sync::{AtomicBool, AtomicUsize};
use blocks::{ExtentNode, LargeBlocks, LiveBytes, new_node};
use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use extent::{Extent, lead_for};
use huge_pages::{Pages, is_written};

#[repr(C, align(64))]
pub(crate) struct Shard {
    /// Whether it ever had a mapping. Relaxed: whatever hands a thread a block also makes this store visible to it.
    is_used: AtomicBool,
    /// Whether it may keep a freed mapping. Others look for one only then. Relaxed: it is a hint.
    may_keep: AtomicBool,
    pub(crate) blocks: Mutex<LargeBlocks, LiveBytes>,
}

/// All zeros is a value with no mappings.
#[repr(C)]
pub(crate) struct Large {
    /// The mappings of all shards. Relaxed: it is a hint.
    mappings: AtomicUsize,
    /// A probe of the system takes address space for a moment, so there is one at a time.
    pub(crate) probing: Mutex<()>,
    /// So does a mapping that is lengthened. These are the most bytes that all such calls have begun to take, and that they
    /// have given up. They wrap. SeqCst: a probe's system call comes between its two loads.
    begun: AtomicUsize,
    ended: AtomicUsize,
    pub(crate) shards: PerShard<Shard>,
}

/// The bytes of a mapping that a block of `size` uses, after a `lead`.
fn used_for(lead: usize, size: usize) -> usize {
    (lead + size).next_multiple_of(memory::page_size())
}

impl Large {
    pub(crate) fn mappings(&self) -> usize {
        self.mappings.load(Relaxed)
    }

    /// Notes whether a mapping has come or gone.
    fn count(&self, before: Option<Extent>, after: Option<Extent>) {
        if before.is_some() != after.is_some() {
            self.mappings.fetch_add(if after.is_some() { 1 } else { usize::MAX }, Relaxed);
        }
    }

    fn if_ever_used(&self, shard: usize) -> Option<Guard<'_, LargeBlocks, LiveBytes>> {
        let shard = self.shards.get(shard);
        shard.is_used.load(Relaxed).then(|| shard.blocks.lock())
    }

    /// The live block at `start`, with its shard and that shard's lock. The call's own shard is searched first.
    fn find(
        &self,
        home: Home,
        start: usize,
        arenas: &Arenas,
    ) -> Option<(usize, Guard<'_, LargeBlocks, LiveBytes>, ExtentNode, Extent)> {
        arenas.homes.all_from(home.shard()).find_map(|shard| {
            let blocks = self.if_ever_used(shard)?;
            blocks.find(start).map(|(node, extent)| (shard, blocks, node, extent))
        })
    }

    /// The usable bytes of the block at `start`.
    pub(crate) fn capacity(&self, home: Home, start: usize, arenas: &Arenas) -> Option<usize> {
        self.find(home, start, arenas).map(|(.., extent)| extent.capacity())
    }

    pub(crate) fn was_freed(&self, start: usize, arenas: &Arenas) -> bool {
        arenas
            .homes
            .in_use()
            .filter_map(|shard| self.if_ever_used(shard))
            .any(|blocks| blocks.was_freed(start))
    }

    /// The length of the longest mapping that `shard` keeps, or zero.
    pub(crate) fn longest_kept(&self, shard: usize) -> usize {
        let Shard { may_keep, blocks, .. } = self.shards.get(shard);
        let blocks = may_keep.load(Relaxed).then(|| blocks.lock());
        blocks.inspect(|it| may_keep.store(it.kept_bytes > 0, Relaxed)).map_or(0, |it| it.longest_kept())
    }

    /// Whether the system would give `len` more bytes now, but for what other calls have taken for a moment.
    pub(crate) fn can_map(&self, len: usize) -> bool {
        let (_probing, len, ended) = (self.probing.lock(), used_for(0, len), self.ended.load(SeqCst));
        let probe = |len: usize| {
            // SAFETY: the mapping is new, and nobody knows of it.
            memory::map(len, 1).inspect(|&start| _ = unsafe { memory::unmap(start..start + len) }).is_some()
        };
        probe(len) || {
            let taken = self.begun.load(SeqCst).wrapping_sub(ended);
            taken >= len || (taken > 0 && probe(len - taken))
        }
    }

    /// As [`Extent::lengthened`], with the bytes counted in the budget.
    ///
    /// # Safety
    /// Nobody else uses the mapping during the call.
    unsafe fn lengthen(
        &self,
        extent: Extent,
        (used, align): (usize, usize),
        pages: Pages,
        budget: &Budget,
    ) -> Option<Extent> {
        let most = if used > extent.len {
            used.saturating_mul(2) / memory::page_size() * memory::page_size()
        } else {
            0
        };
        self.begun.fetch_add(most, SeqCst);
        // SAFETY: the caller guarantees that the mapping may move.
        let new = budget
            .spend(used.saturating_sub(extent.used), || unsafe { extent.lengthened(used, align, pages) });
        self.ended.fetch_add(most, SeqCst);
        new
    }

    /// `size` is not zero, and can be rounded up to a page.
    pub(crate) fn take(&self, home: Home, size: usize, align: usize, source: Source) -> Option<Grant> {
        let (own, budget) = (self.shards.get(home.shard()), source.budget);
        let refitted = self.if_ever_used(home.shard()).and_then(|mut blocks| {
            let (node, kept) = blocks.best_kept(size, align)?;
            let lead = kept.lead_at(align);
            // SAFETY: the node is in the tree of kept mappings.
            unsafe { blocks.refit(node, (lead, used_for(lead, size)), home.shard(), source) }
        });
        if let Some(extent) = refitted {
            return Some(Grant { bytes: extent.block(), zero: 0..0 });
        }
        let _permit = source.arenas.permit(home.shard());
        own.is_used.store(true, Relaxed);
        source.settle(home.shard());
        let mut node = new_node(&mut own.blocks.lock())?;
        let kept = self.take_kept(home, size, align, source);
        let is_new = kept.is_none_or(|kept| kept.len < kept.lead + size);
        let may_be_huge = is_new && KEEPS_DIRTY_MAPPINGS && budget.limit() == usize::MAX;
        let pages = if may_be_huge { choose_pages(&mut own.blocks.lock(), size) } else { Pages::Ordinary };
        // SAFETY: nobody else has the kept mapping or the node. Each extent is put in a tree once.
        unsafe {
            let reused = kept.and_then(|kept| {
                let lead = kept.lead_at(align);
                let new =
                    self.lengthen(Extent { lead, ..kept }, (used_for(lead, size), align), pages, budget);
                new.inspect(|new| budget.change_dirty(kept.len, new.dirty()))
            });
            if kept.is_some() && reused.is_none() {
                own.blocks.lock().put(node, kept, budget);
                own.may_keep.store(true, Relaxed);
                node = new_node(&mut own.blocks.lock())?;
            }
            let extent = reused.or_else(|| self.map(&own.blocks, (size, align), pages, budget));
            let mut blocks = own.blocks.lock();
            blocks.put(node, extent, budget);
            let (extent, old_len) = (extent?, reused.and(kept).map_or(0, |kept| kept.len));
            kept.filter(|kept| old_len > 0 && kept.start != extent.start)
                .inspect(|it| blocks.huge_pages.forget(it.bytes()));
            if may_be_huge {
                blocks.huge_pages.note(extent.block(), pages);
            }
            budget.controller.count_fault(extent.len - old_len);
            Some(Grant { bytes: extent.block(), zero: extent.start + old_len..extent.block().end })
        }
    }

    /// Takes out the kept mapping that lacks the least of `size` bytes, at `home` or nearby. It still counts as dirty.
    /// The caller has a permit.
    fn take_kept(&self, home: Home, size: usize, align: usize, source: Source) -> Option<Extent> {
        let shards = source.arenas.neighbours(home, home.shard());
        let shard = shards.min_by_key(|&shard| size.saturating_sub(self.longest_kept(shard)))?;
        let mut blocks = self.if_ever_used(shard)?;
        let (node, kept) = blocks.best_kept(size, align)?;
        if shard != home.shard() {
            blocks.huge_pages.forget(kept.bytes());
        }
        source.settle(shard);
        // SAFETY: the node is in a tree, and then in none.
        unsafe {
            blocks.remove(node);
            blocks.put(node, None, source.budget);
        }
        Some(kept)
    }

    /// A new mapping for a block of `blocks`. A lead and huge pages each need an alignment, and are left out if address
    /// space is short.
    fn map(
        &self,
        blocks: &Mutex<LargeBlocks, LiveBytes>,
        (size, align): (usize, usize),
        pages: Pages,
        budget: &Budget,
    ) -> Option<Extent> {
        let lead = Some(blocks.lock()).filter(|blocks| blocks.live_count > 0).map_or(0, |mut blocks| {
            blocks.coloured += 1;
            lead_for(blocks.coloured, align)
        });
        let map = |lead: usize, pages: Pages| {
            let (used, len) = (used_for(lead, size), pages.len_for(used_for(lead, size)));
            let empty =
                Extent { start: 0, len, used, lead, is_huge: false, is_stale: false, is_withheld: false };
            let start = budget.spend(used, || memory::map(len, empty.align_for(align, pages)))?;
            budget.change_dirty(0, len - used);
            if !memory::are_huge_pages_allowed() {
                // The system may be set to give them unasked.
                memory::forbid_huge_pages(start..start + len);
            }
            Some(Extent { start, ..empty }.with_huge_pages(pages != Pages::Ordinary))
        };
        let plain = || (lead > 0 || pages != Pages::Ordinary).then(|| map(0, Pages::Ordinary))?;
        map(lead, pages).or_else(plain).inspect(|&extent| self.count(None, Some(extent)))
    }

    /// Frees the block at `start`, unless there is none.
    ///
    /// # Safety
    /// Nobody uses the block afterwards.
    pub(crate) unsafe fn give(&self, home: Home, start: usize, source: Source) -> Option<()> {
        // SAFETY: the caller gives the block up.
        unsafe { self.resize(home, start, (0, 1), source) }.map(drop)
    }

    /// Gives the block at `start` room for `size` bytes without copying, and gives its bytes. A size of zero frees it.
    ///
    /// # Safety
    /// The block is the caller's, who gives up its bytes past `size`. `size` can be rounded up to a page.
    pub(crate) unsafe fn resize(
        &self,
        home: Home,
        start: usize,
        (size, align): (usize, usize),
        source @ Source { arenas, budget }: Source,
    ) -> Option<Range<usize>> {
        let (shard, mut blocks, node, old) = self.find(home, start, arenas)?;
        let used = if size == 0 { 0 } else { used_for(old.lead, size) };
        if size == 0 {
            blocks.note_freed(start);
            self.shards.get(shard).may_keep.store(true, Relaxed);
        }
        // SAFETY: the caller guarantees that the block is theirs, and gives up its end. So its node stays in the tree until
        // it is taken out here, and nobody else has the mapping after that.
        unsafe {
            if let Some(new) = blocks.refit(node, (old.lead, used), shard, source) {
                return Some(new.block());
            }
            let _permit = blocks.unlocked(|| arenas.permit(home.shard()));
            let mut pauses = 0..;
            while node.as_ref().value.is_withheld {
                blocks.unlocked(|| pauses.next().map(wait::pause));
            }
            source.settle(shard);
            let old = blocks.remove(node);
            // Nothing tells how the block's new part will be written.
            let new = blocks.unlocked(|| self.lengthen(old, (used, align), Pages::Ordinary, budget));
            let shorten = |new: Extent| {
                if budget.controller.may_keep_mapping(new.len) {
                    Some(new)
                } else {
                    new.shortened(usize::MAX)
                }
            };
            let left = new.map_or(Some(old), |new| blocks.unlocked(|| shorten(new)));
            blocks.put(node, left, budget);
            let new = new?;
            if new.start != old.start {
                blocks.huge_pages.forget(old.bytes());
            }
            self.count(Some(old), left);
            budget.refund(old.used.saturating_sub(used));
            budget.change_dirty(old.dirty(), left.map_or(0, Extent::dirty));
            budget.controller.count_fault(new.len - old.len);
            Some(new.block())
        }
    }

    /// Unmaps all but the live blocks, after a purge of everything.
    ///
    /// # Safety
    /// Nobody else uses the value, now or later.
    pub(crate) unsafe fn dismantle(&self, arenas: &Arenas) {
        // SAFETY: the caller guarantees that the nodes and the table are not used again.
        unsafe {
            arenas
                .homes
                .in_use()
                .filter_map(|shard| self.if_ever_used(shard))
                .for_each(|mut it| it.dismantle());
            self.shards.dismantle();
        }
    }
}

/// The pages for a new block of `size` bytes. The lock is opened to ask the kernel.
fn choose_pages(blocks: &mut Guard<'_, LargeBlocks, LiveBytes>, size: usize) -> Pages {
    let Some(sample) = blocks.huge_pages.take_sample(size) else { return Pages::Ordinary };
    let verdict = blocks.unlocked(|| is_written(sample));
    blocks.huge_pages.choose(verdict)
}
