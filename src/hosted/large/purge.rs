//! Unmapping the dirty bytes of a shard's mappings.

use super::Large;
use super::blocks::{ExtentNode, LargeBlocks};
use super::extent::Extent;
use crate::hosted::arena::shards::Source;
use crate::hosted::common::budget::{Listing, Purge};
use crate::hosted::common::effort::Effort;
use crate::hosted::common::node_tree::Key;
use crate::os::Guard;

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

    /// Unmaps about `most` of a mapping's dirty bytes with the lock open, and tells how many went. Its block may shrink or
    /// be freed meanwhile.
    ///
    /// # Safety
    /// `node` is in one of the trees, and is not withheld. The caller has a permit.
    unsafe fn shorten(
        &self,
        (shard, blocks): (usize, &mut Guard<'_, LargeBlocks>),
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
