//! Taking blocks back, each to its own slab, arena or mapping.

use super::router::{Backend, BlockKind};
use crate::hosted::arena::heap::Arena;
use crate::hosted::arena::homes::Home;
use crate::hosted::chunks::chunk::{Chunk, Tag};
use crate::hosted::common::grant::Slot;
use crate::hosted::common::size_class::{Class, Label};
use crate::hosted::small::split::Survivor;
use crate::support::misuse::Misuse;
use core::sync::atomic::Ordering::Relaxed;

/// More medium blocks than this share the cost of another shard's lock, and so do not go to its inbox.
const FEW_BLOCKS: usize = 4;

impl Backend {
    /// Takes blocks back from a cache, and overwrites the slots. [`after_giving`](Self::after_giving) must follow.
    ///
    /// # Safety
    /// The slots hold blocks of this backend that [suit](BlockKind::suits) `class`, and that nobody uses.
    pub(crate) unsafe fn give_many(&self, home: Home, class: Class, slots: &[Slot]) {
        // SAFETY: the caller gives the blocks up. None that the bins leave over is in a whole slab, and each is given
        // to the arena of its chunk.
        unsafe {
            let left =
                if class.is_small() { self.bins.give(class, slots, self.source()) } else { slots.len() };
            let mut blocks = slots.iter().take(left).map(|slot| slot.load(Relaxed)).peekable();
            while let Some(shard) = blocks.peek().map(|&block| Chunk::around(block).shard()) {
                if blocks
                    .next_if(|&block| !class.is_small() && left <= FEW_BLOCKS && self.post(home, block))
                    .is_some()
                {
                    continue;
                }
                self.arenas.give_to(shard, |arena| {
                    while let Some(block) = blocks.next_if(|&block| Chunk::around(block).shard() == shard) {
                        self.give_to(arena, block, class.size());
                    }
                });
            }
        }
    }

    /// Leaves a block in its arena's inbox, if that is not the call's own and has room.
    ///
    /// # Safety
    /// `address` was freed as a block of a medium class, and nobody uses it afterwards.
    #[inline(always)]
    unsafe fn post(&self, home: Home, address: usize) -> bool {
        // SAFETY: the caller guarantees that the block is in a chunk.
        let chunk = unsafe { Chunk::around(address) };
        // A block that may be a slab's was freed with the wrong size, which is found under the lock.
        home.0.is_some_and(|home| home != chunk.shard())
            && chunk.tag(address) == Tag::NONE
            && self.arenas.shards.get(chunk.shard()).inbox.post(address)
    }

    /// # Safety
    /// `address` is a block in `arena` that nobody uses, and was freed as `size` bytes.
    #[inline(always)]
    unsafe fn give_to(&self, arena: &mut Arena, address: usize, size: usize) {
        // SAFETY: the caller gives up a block of `arena`, and the tag is read under that arena's lock.
        unsafe {
            let (chunk, tag) = (Chunk::around(address), Chunk::around(address).tag(address));
            if tag.label() != Label::NONE {
                core::hint::cold_path();
                if let Some(class) = tag.label().class() {
                    Misuse::wrong_size(address, size, class.size()).abort();
                }
                if let Some(survivor) = Survivor::at(address, chunk, tag) {
                    return survivor.give(arena, &self.budget);
                }
            }
            arena.give(address, &self.budget);
        }
    }

    /// # Safety
    /// `kind` is what [`identify`](Self::identify) said of `address`, and nobody uses the block
    /// afterwards. In a hardened build it is full of poison, unless it is a mapping.
    #[inline]
    pub(crate) unsafe fn give(&self, home: Home, address: usize, kind: BlockKind) {
        // SAFETY: the caller gives up the block, and guarantees that it is of this `kind`.
        unsafe {
            match kind {
                BlockKind::Slab(class) => self.give_one(class, address),
                BlockKind::Fitted(size) => self.give_fitted(address, size),
                BlockKind::Mapping(_) => {
                    let given = self.large.give(home, address, self.source());
                    given.unwrap_or_else(|| Misuse::double_free(address, None).abort());
                    // The mapping may have gone already, and with it all pressure.
                    self.budget.observe();
                    self.after_giving(kind.capacity());
                }
            }
        }
        self.budget.exempt().inspect(|exempt| exempt.change(kind.capacity(), 0));
    }

    /// # Safety
    /// As for [`give_many`](Self::give_many), of one block.
    #[inline(never)]
    pub(crate) unsafe fn give_one(&self, class: Class, address: usize) {
        // SAFETY: the caller gives up a block of this backend that suits `class`.
        unsafe { self.give_many(Home(None), class, &[Slot::new(address)]) };
        self.after_giving(class.size());
    }

    /// # Safety
    /// As for [`give_many`](Self::give_many), of one block of a medium class.
    #[inline(always)]
    pub(crate) unsafe fn give_medium(&self, home: Home, class: Class, address: usize) {
        // SAFETY: the caller gives up a block that suits a medium class, and so has a header.
        unsafe {
            if !self.post(home, address) {
                self.give_fitted(address, class.size());
            }
        }
    }

    /// # Safety
    /// As for [`give`](Self::give), of a block with a header and about `size` bytes.
    #[inline(never)]
    pub(crate) unsafe fn give_fitted(&self, address: usize, size: usize) {
        // SAFETY: the caller gives up a live block with a header, so its chunk is mapped and names its arena.
        unsafe {
            self.arenas.give_to(Chunk::around(address).shard(), |arena| self.give_to(arena, address, size))
        };
        self.after_giving(size);
    }
}
