//! Medium blocks that other shards' threads have freed, on their way to an arena.
//!
//! To free one under the arena's lock would move half a dozen of the arena's cache lines to the freeing processor, and the
//! owner would then wait for the lock and fetch them back. So the block is left here, and is freed when the arena next
//! serves its own threads or is purged. Until then it is like a block in a cache.

use crate::support::misuse::Misuse;
use crate::support::sync::SyncWord;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// One cache line. All zeros is an empty inbox.
#[repr(align(64))]
pub(crate) struct Inbox {
    /// It is set after each post and cleared before the places are read. Both are swaps, with release and acquire, so a
    /// block is either seen or leaves the word set.
    has_any: SyncWord,
    /// Addresses, or zeros.
    places: [SyncWord; 7],
}

impl Inbox {
    /// Leaves `block` here, unless there is no room. It ends the program if the block is here already.
    #[inline(never)]
    pub(crate) fn post(&self, block: usize) -> bool {
        // Relaxed: a thread sees its own earlier post.
        if self.places.iter().any(|place| place.load(Relaxed) == block) {
            Misuse::double_free(block, None).abort();
        }
        // Release: whoever takes the block sees all that was written to it.
        let claim = |place: &SyncWord| {
            place.load(Relaxed) == 0 && place.compare_exchange(0, block, Release, Relaxed).is_ok()
        };
        let is_posted = self.places.iter().any(claim);
        self.has_any.swap(1, Release);
        is_posted
    }

    /// Whether a block may have been posted. Relaxed: it is true after any post that happened before this call.
    #[inline(always)]
    pub(super) fn has_any(&self) -> bool {
        self.has_any.load(Relaxed) != 0
    }

    /// Takes the blocks out. The arena's lock is held, so no other thread does.
    pub(super) fn take(&self) -> impl Iterator<Item = usize> {
        self.has_any.swap(0, Acquire);
        // Acquire: as `post` says. Relaxed: a place that is not empty is changed only here.
        let take = |place: &SyncWord| {
            Some(place.load(Acquire)).filter(|&block| block != 0).inspect(|_| place.store(0, Relaxed))
        };
        self.places.iter().filter_map(take)
    }
}
