//! Whether moving a block helps to free pages, and the place for it if so.

use super::router::{Backend, BlockKind};
use crate::hosted::arena::block::Block;
use crate::hosted::arena::heap::{Arena, Terms};
use crate::hosted::arena::homes::Home;
use crate::hosted::arena::packing::{is_gap, long_run, packing_room};
use crate::hosted::chunks::chunk::{Chunk, SLAB};
use crate::hosted::common::grant::{Attempt, Grant, Order};
use crate::hosted::common::hardened::TRUSTS_HEADERS;
use crate::hosted::small::packing::is_lone;
use crate::hosted::small::split::Survivor;

impl Backend {
    /// False for most blocks that are to stay. It takes no lock.
    ///
    /// # Safety
    /// `address` is the caller's live block, or lies in none of the chunks.
    #[inline]
    pub(crate) unsafe fn may_gain_by_moving(&self, address: usize) -> bool {
        if self.arenas.chunk_map.find(address).is_none() {
            return false;
        }
        // SAFETY: the block is live, and is in a chunk. Only a survivor's absence is relied on: then it has a header, and
        // its owner may read the next one.
        unsafe {
            let (chunk, tag) = (Chunk::around(address), Chunk::around(address).tag(address));
            if let Some(class) = tag.label().class() {
                return self.bins.may_gain_by_moving((chunk, address), tag, class);
            }
            if !TRUSTS_HEADERS || Survivor::at(address, chunk, tag).is_some() {
                return true;
            }
            let (header, end) = (Block::at(address).header(), Block::at(address).span().end);
            // One that is not used was freed, which the caller is then to report.
            !header.is_used()
                || (header.len() < long_run()
                    && (header.is_after_free() || is_gap(end, Block::at(end).header())))
        }
    }

    /// A better place for the block at `address`, which is to serve the `order`, if there is one.
    ///
    /// # Safety
    /// `kind` is what `identify` said of the block, which is the caller's and is in a chunk.
    pub(crate) unsafe fn take_packed(&self, address: usize, kind: BlockKind, order: Order) -> Option<Grant> {
        // SAFETY: the caller guarantees that the block is in a chunk.
        let (chunk, budget) = (unsafe { Chunk::around(address) }, &self.budget);
        let (shard, home) = (chunk.shard(), Home(Some(chunk.shard())));
        let in_slab = |block: usize| Grant { bytes: block..block + order.size, zero: 0..0 };
        let small = order.class.filter(|class| class.is_small());
        let mut arena = self.arenas.shards.get(shard).lock(budget);
        let tag = chunk.tag(address);
        // SAFETY: the tag was read under the arena's lock, and a block that is in no slab has a header.
        unsafe {
            if let Some(class) = tag.label().class() {
                let start = address / SLAB * SLAB;
                if !is_lone(&arena, start) || arena.packing.of(class).newest == start {
                    return self.bins.take_lowest(&mut arena, class, start).map(in_slab);
                }
            } else {
                let span = Survivor::at(address, chunk, tag)
                    .map_or_else(|| Some(Block::at(address).span()), Survivor::piece)?;
                let is_short = kind.capacity().max(order.align) < long_run();
                (is_short && arena.is_worth_compacting() && arena.is_isolated(span)).then_some(())?;
            }
        }
        let take = |arena: &mut Arena, terms: Terms| match small {
            Some(class) => self.bins.take_packed((arena, shard), class, terms).map(in_slab),
            None => arena.take_packed(order, terms),
        };
        let mut grant = take(&mut arena, self.arenas.terms_at(home, budget));
        drop(arena);
        if grant.is_none() {
            // Another arena may be the one to grow. Its slabs may be of any shard's bin.
            let work = &mut |arena: &mut Arena, terms: Terms| {
                grant = take(arena, terms);
                grant.is_some()
            };
            self.arenas.grow_for((home, Attempt::First, budget), &|_| packing_room(), work);
        }
        // At the limit, the best fit still lets short runs join.
        let grant = grant.or_else(|| self.take_at_home(home, &order));
        self.keep_within_limit();
        grant
    }
}
