//! Verifying an allocator's metadata. A link is followed only after it is shown to lead to a slab.

use super::ranges::Use;
use crate::hosted::cache::Cache;
use crate::hosted::common::hardened::POISONS_FREE_PAGES;
use crate::hosted::common::node_tree::Node;
use crate::hosted::common::size_class::{Class, PAGE};
use crate::hosted::instance::all_locks::AllLocks;
use crate::hosted::pages::chunk::{CHUNK, Chunk, Tag};
use crate::hosted::pages::chunk_state::ChunkState;
use crate::hosted::small::slab::Slab;
use crate::support::corruption::{Corruption, Fault, Finding};
use crate::support::hardened::Room;
use crate::support::misuse::Misuse;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

fn ensure(holds: bool, fault: Fault, address: usize) -> Result<(), Finding> {
    if holds { Ok(()) } else { Err((fault, address)) }
}

fn written(misuse: Misuse) -> Finding {
    (Fault::WriteAfterFree, misuse.address())
}

/// What the chunks add up to.
#[derive(Default, PartialEq)]
struct Totals {
    used: usize,
    idle: usize,
    refused: usize,
    slabs: usize,
    free_blocks: usize,
}

impl AllLocks {
    /// `cache` is this thread's. Those of others change under our eyes.
    pub(crate) fn check(&self, cache: Option<&Cache>) -> Result<(), Corruption> {
        self.examine(cache).map_err(|(fault, address)| Corruption { fault, offset: address % CHUNK, address })
    }

    fn examine(&self, cache: Option<&Cache>) -> Result<(), Finding> {
        let backend = &self.instance.backend;
        let (mut found, mut chunks) = (Totals::default(), 0);
        // SAFETY: the page heap's lock is held.
        for chunk in unsafe { backend.pages.chunk_map.chunks_from(0) } {
            self.examine_chunk(chunk, &mut found)?;
            chunks += 1;
        }
        let is_sound = self.chunks().tree.is_sound(|node| {
            chunks -= 1;
            node.addr().get().is_multiple_of(CHUNK)
                && backend.pages.chunk_map.len_around(node.addr().get()).is_some()
        });
        ensure(is_sound && chunks == 0, Fault::Tree, 0)?;
        self.large().nodes.check().map_err(|damage| (damage.fault, damage.address))?;
        for extent in self.extents() {
            (found.used, found.idle) = (found.used + extent.used, found.idle + extent.len - extent.used);
        }
        let mut counted = Totals {
            used: backend.budget.used(),
            idle: backend.budget.idle(),
            refused: backend.budget.refused(),
            ..Totals::default()
        };
        for shard in backend.bins.in_use() {
            Class::all().try_for_each(|class| self.examine_bin(shard, class, found.slabs, &mut counted))?;
        }
        ensure(counted == found, Fault::Totals, 0)?;
        for (cache, class) in
            cache.into_iter().flat_map(|cache| Class::all().map(move |class| (cache, class)))
        {
            for address in cache.blocks(class).iter().map(|slot| slot.load(Relaxed)) {
                let is_taken = |slab: Slab| {
                    slab.block_at(class, address).is_some_and(|block| !slab.is_free(class, block))
                };
                ensure(
                    self.slab_around(address, class).is_some_and(|(slab, _)| is_taken(slab)),
                    Fault::List,
                    address,
                )?;
            }
        }
        Ok(())
    }

    fn examine_chunk(&self, chunk: Chunk, totals: &mut Totals) -> Result<(), Finding> {
        let len = self.instance.backend.pages.chunk_map.len_around(chunk.start()).unwrap_or(0);
        // SAFETY: the chunk map has the chunk, and the page heap's lock is held.
        let (state, key) =
            unsafe { (self.chunks().state(chunk), chunk.state_node::<Node<ChunkState>>().as_ref().key()) };
        let is_whole = state.chunk == chunk && state.pages == (ChunkState::first_page(len)..len / PAGE);
        ensure(
            is_whole && state.placer.is_over(chunk.cell(0), state.pages.start),
            Fault::Region,
            chunk.start(),
        )?;
        state.placer.check().map_err(|damage| (damage.fault, damage.address))?;
        ensure(key.0 == state.placer.longest(), Fault::Tree, chunk.start())?;
        totals.idle += state.dirty.count(state.pages.clone()) * PAGE;
        totals.refused += state.refused.count(state.pages.clone()) * PAGE;
        self.runs(state).try_for_each(|(pages, run)| examine_run(state, pages, run, totals))
    }

    /// The slab of `class` that `address` lies in, and its shard.
    fn slab_around(&self, address: usize, class: Class) -> Option<(Slab, usize)> {
        self.instance.backend.pages.chunk_map.len_around(address)?;
        // SAFETY: the chunk map has the chunk, whose tags have been verified, and every lock is held.
        unsafe {
            let (chunk, page) = (Chunk::around(address), Chunk::page_of(address));
            let tag = Some(chunk.tag(page)).filter(|tag| tag.class() == Some(class))?;
            Some((Slab::at(chunk, page.checked_sub(tag.back())?), tag.shard()))
        }
    }

    /// `most` bounds the steps along the ring.
    fn examine_bin(
        &self,
        shard: usize,
        class: Class,
        most: usize,
        totals: &mut Totals,
    ) -> Result<(), Finding> {
        let bin = self.instance.backend.bins.bin(shard, class);
        // SAFETY: the lock is held while `self` lives.
        let ring = unsafe { bin.ring.held() };
        let is_real = |slab: Slab| {
            let page = Some(Chunk::page_of_cell(slab.address())).filter(|&page| page < CHUNK / PAGE);
            page.and_then(|page| self.slab_around((slab.address() & !(CHUNK - 1)) + page * PAGE, class))
                == Some((slab, shard))
        };
        let (mut next, mut free, mut steps) = (ring.head, 0, 0);
        while let Some(slab) = next {
            let is_linked =
                steps < most && is_real(slab) && is_real(slab.next()) && slab.next().previous() == slab;
            ensure(
                is_linked && (1..class.blocks()).contains(&slab.free_count()),
                Fault::List,
                slab.address(),
            )?;
            (free, steps) = (free + slab.free_count(), steps + 1);
            next = Some(slab.next()).filter(|&next| Some(next) != ring.head);
        }
        (totals.slabs, totals.free_blocks) = (totals.slabs + ring.slabs, totals.free_blocks + free);
        ensure(free == bin.free.load(Relaxed), Fault::Totals, 0)
    }
}

fn examine_run(
    state: &ChunkState,
    pages: Range<usize>,
    run: Use,
    totals: &mut Totals,
) -> Result<(), Finding> {
    let (chunk, start) = (state.chunk, state.chunk.bytes(pages.clone()).start);
    let first = chunk.tag(pages.start);
    let expected = |back: usize| match run {
        Use::Slab(class, _) => Tag::slab(class, first.shard(), first.is_dense(), back),
        Use::Run if back == 0 => Tag::run(pages.len()),
        _ => Tag::NONE,
    };
    for page in pages.clone() {
        ensure(chunk.tag(page) == expected(page - pages.start), Fault::Page, chunk.bytes(page..page).start)?;
    }
    let (taken, dirty) = (state.taken.count(pages.clone()), state.dirty.count(pages.clone()));
    if let Use::Free = run {
        ensure(taken == 0, Fault::Page, start)?;
        // On Windows, a page that went back can be neither written nor read.
        let may_be_written =
            |&page: &usize| state.dirty.contains(page) || (cfg!(unix) && page < state.virgin);
        return state.expect_untouched(pages.filter(may_be_written)).map_err(written);
    }
    ensure(taken == pages.len() && dirty == 0, Fault::Page, start)?;
    totals.used += taken * PAGE;
    if let Use::Slab(class, slab) = run {
        ensure(taken == class.pages() && slab.is_sound(class, state.pages.end * PAGE), Fault::Page, start)?;
        (totals.slabs, totals.free_blocks) = (totals.slabs + 1, totals.free_blocks + slab.free_count());
        for block in (0..class.blocks()).filter(|&block| POISONS_FREE_PAGES && slab.is_free(class, block)) {
            // SAFETY: a free block is nobody's, and is poisoned.
            unsafe { Room::over(slab.block(class, block)).expect_poison() }.map_err(written)?;
        }
    }
    Ok(())
}
