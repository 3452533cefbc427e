//! Unmapping the dirty bytes of a shard's mappings, or moving them to an arena.

use super::Large;
use super::blocks::{ExtentNode, LargeBlocks, LiveBytes, new_node};
use super::extent::Extent;
use crate::hosted::arena::homes::Home;
use crate::hosted::arena::shards::Source;
use crate::hosted::common::budget::{Listing, Purge};
use crate::hosted::common::effort::Effort;
use crate::hosted::common::node_tree::Key;
use crate::os::{Guard, memory};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

impl Large {
    /// Gives dirty bytes of `shard` back to the system for as long as the `effort` lasts, and tells how many. `from` is
    /// how far it has come among the kept mappings, and among the live ones. The caller has a permit.
    pub(crate) fn purge(
        &self,
        (shard, from): (usize, &mut [Key; 2]),
        which: Purge,
        effort: &mut Effort,
        source: Source,
    ) -> usize {
        let Some(mut blocks) = self.if_ever_used(shard).filter(|_| which != Purge::EmptyChunks) else {
            return 0;
        };
        // Other threads may go on freeing, and must not keep it here for ever.
        let (mut purged, dirty) = (0, blocks.kept_bytes + blocks.slack);
        for (are_kept, from) in [true, false].into_iter().zip(from) {
            while !effort.is_spent() && purged < dirty && (are_kept || blocks.slack > 0) {
                let Some(mut node) = if are_kept { &blocks.kept } else { &blocks.live }.first_from(*from)
                else {
                    break;
                };
                // SAFETY: the node is in a tree, whose lock is held.
                let (extent, key) = unsafe { (node.as_ref().value, node.as_ref().key()) };
                let is_due =
                    extent.dirty() > 0 && !extent.is_withheld && (extent.is_stale || which != Purge::Stale);
                // SAFETY: the same. The flag is no part of the key.
                unsafe { node.as_mut().value.is_stale |= which == Purge::Stale };
                let gone = if is_due {
                    // SAFETY: the node is in a tree, and is not withheld.
                    unsafe { self.shorten((shard, &mut blocks), node, effort.left(), source) }
                } else {
                    0
                };
                if is_due {
                    effort.count_call(gone)
                } else {
                    effort.count_visits(1)
                }
                // Only what stays is passed over. A kept mapping's key is its length, which any purge may shorten.
                if gone == 0 {
                    *from = (key.0, key.1 + 1);
                } else if are_kept && gone < extent.len {
                    *from = (key.0 - gone, key.1).min(*from);
                }
                purged += gone;
            }
        }
        if blocks.kept_bytes + blocks.slack == 0 && core::mem::take(&mut blocks.is_listed) {
            source.budget.change_listing(Listing::Long, Listing::Plain);
        }
        purged
    }

    /// Moves the end of a kept mapping in place of the pages at `to`, as far as there is one. It tells whether those are
    /// sure to be mapped afterwards.
    ///
    /// # Safety
    /// `to` is whole pages of a block that is the caller's, who gives up their contents.
    pub(crate) unsafe fn give_pages(&self, home: Home, to: Range<usize>, source: Source) -> bool {
        let (own, _permit) = (self.shards.get(home.shard()), source.arenas.permit(home.shard()));
        own.is_used.store(true, Relaxed);
        let Some(node) = new_node(&mut own.blocks.lock()) else { return true };
        let kept = self.take_kept(home, to.len(), 1, source);
        let tail = kept.map_or(0..0, |kept| kept.bytes().end - kept.len.min(to.len())..kept.bytes().end);
        // The chunk will not know of huge pages among them.
        tail.clone()
            .step_by(memory::HUGE_PAGE)
            .chain(tail.clone().step_by(memory::page_size()).next_back())
            .for_each(memory::split_huge_page);
        // SAFETY: nobody else has the kept mapping or the node, and the caller gives up what is at `to`.
        unsafe {
            let is_mapped = tail.is_empty() || memory::move_pages(tail.clone(), to.start);
            let moved = if is_mapped { tail.len() } else { 0 };
            let left = kept.map(|kept| Extent { len: kept.len - moved, ..kept }).filter(|left| left.len > 0);
            let mut blocks = own.blocks.lock();
            blocks.put(node, left, source.budget);
            blocks.huge_pages.forget(tail);
            own.may_keep.store(true, Relaxed);
            self.count(kept, left);
            source.budget.change_dirty(moved, 0);
            is_mapped
        }
    }

    /// Unmaps about `most` of a mapping's dirty bytes with the lock open, and tells how many went. Its block may shrink or
    /// be freed meanwhile.
    ///
    /// # Safety
    /// `node` is in one of the trees, and is not withheld. The caller has a permit.
    unsafe fn shorten(
        &self,
        (shard, blocks): (usize, &mut Guard<'_, LargeBlocks, LiveBytes>),
        mut node: ExtentNode,
        most: usize,
        source @ Source { budget, .. }: Source,
    ) -> usize {
        // SAFETY: the caller guarantees that the node is in a tree. Nobody takes the dirty bytes of a withheld mapping,
        // nor takes its node out.
        unsafe {
            let old = node.as_ref().value;
            node.as_mut().value.is_withheld = true;
            let len = blocks.unlocked(|| old.shortened(most)).map_or(0, |new| new.len);
            let new = Some(Extent { len, is_withheld: false, ..blocks.remove(node) }).filter(|_| len > 0);
            blocks.put(node, new, budget);
            blocks.huge_pages.forget(old.start + len..old.bytes().end);
            source.settle(shard);
            self.count(Some(old), new);
            budget.change_dirty(old.len - len, 0);
            old.len - len
        }
    }
}
