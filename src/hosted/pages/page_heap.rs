//! Choosing the chunk for a run of pages, and mapping and unmapping chunks.

use super::chunk::{CHUNK, Chunk, MIN_CHUNK};
use super::chunk_map::ChunkMap;
use super::chunk_state::ChunkState;
use crate::hosted::common::budget::{Budget, Purge};
use crate::hosted::common::grant::Grant;
use crate::hosted::common::node_tree::{Node, NodeTree};
use crate::hosted::common::size_class::PAGE;
use crate::os::{Mutex, memory};
use core::ops::Range;

/// The chunks, by their longest free run and then by age.
pub(crate) struct Chunks {
    pub(crate) tree: NodeTree<ChunkState>,
    made: usize,
}

impl Chunks {
    pub(crate) const EMPTY: Self = Chunks { tree: NodeTree::EMPTY, made: 0 };

    /// # Safety
    /// `chunk` is one of these.
    pub(crate) unsafe fn state(&self, chunk: Chunk) -> &ChunkState {
        // SAFETY: its state is in the tree, which is borrowed.
        unsafe { &chunk.state_node::<Node<ChunkState>>().as_ref().value }
    }

    /// Runs `work` on a chunk's state, and keeps the tree in order.
    ///
    /// # Safety
    /// `chunk` is one of these.
    #[inline]
    unsafe fn change<T>(&mut self, chunk: Chunk, work: impl FnOnce(&mut ChunkState) -> T) -> T {
        let mut node = chunk.state_node::<Node<ChunkState>>();
        // SAFETY: the state is in the tree, which is borrowed exclusively.
        unsafe {
            let result = work(&mut node.as_mut().value);
            let (longest, (filed, age)) = (node.as_ref().value.placer.longest(), node.as_ref().key());
            if longest != filed {
                self.tree.remove(node);
                self.tree.insert(node, (longest, age));
            }
            result
        }
    }

    /// The fullest chunk that has a free run of `pages`.
    fn with_run(&self, pages: usize) -> Option<Chunk> {
        // SAFETY: a chunk's state is at its start.
        self.tree.first_from((pages, 0)).map(|node| unsafe { Chunk::around(node.addr().get()) })
    }

    /// Maps a chunk with a free run of `pages`: a smaller one if address space is short.
    #[cold]
    fn add(&mut self, pages: usize, chunk_map: &ChunkMap, limit: usize) -> Option<Chunk> {
        let holds = |len: &usize| *len >= MIN_CHUNK && len / PAGE - ChunkState::first_page(*len) >= pages;
        let largest = (limit.min(CHUNK / 4) * 2 + pages * PAGE).next_power_of_two().clamp(MIN_CHUNK, CHUNK);
        let lengths = core::iter::successors(Some(largest), |len| Some(len / 2)).take_while(holds);
        let (start, len) = lengths.into_iter().find_map(|len| Some((memory::reserve(len, CHUNK)?, len)))?;
        memory::forbid_huge_pages(start..start + len);
        // SAFETY: the reservation is new, aligned and of a chunk's length.
        unsafe {
            let front = start..start + ChunkState::first_page(len) * PAGE;
            if !memory::commit(front) || chunk_map.insert(start, len).is_none() {
                memory::unmap(start..start + len);
                return None;
            }
            let chunk = Chunk::around(start);
            chunk.state_node().write(Node::new(ChunkState::new(chunk, len)));
            self.made += 1;
            self.tree.insert(chunk.state_node(), (self.state(chunk).pages.len(), self.made));
            Some(chunk)
        }
    }

    /// Unmaps `chunk` if none of its pages is taken, and the only dirty ones are those that the system keeps
    /// for as long as they are mapped. Gives the idle bytes that went with it.
    ///
    /// # Safety
    /// `chunk` is one of these, and is not used afterwards.
    unsafe fn drop_if_empty(&mut self, chunk: Chunk, chunk_map: &ChunkMap, budget: &Budget) -> usize {
        // SAFETY: the caller's promise. With no page taken, no block leads anybody here.
        unsafe {
            let (state, key) = (self.state(chunk), chunk.state_node::<Node<ChunkState>>().as_ref().key());
            let (bytes, idle) =
                (chunk.bytes(0..state.pages.end), state.dirty.count(state.pages.clone()) * PAGE);
            if state.is_empty() && state.dirty == state.refused {
                self.tree.remove(chunk.state_node());
                chunk_map.remove(bytes.start);
                if memory::unmap(bytes.clone()) {
                    budget.change_idle(idle, 0);
                    budget.change_refused(idle, 0);
                    return idle;
                }
                chunk_map.insert(bytes.start, bytes.len());
                self.tree.insert(chunk.state_node(), key);
            }
        }
        0
    }
}

#[repr(C, align(64))]
pub(crate) struct PageHeap {
    pub(crate) chunks: Mutex<Chunks>,
    /// Written under the lock.
    pub(crate) chunk_map: ChunkMap,
}

impl PageHeap {
    /// A run of `count` pages at a multiple of `align` pages. Together they fit a chunk.
    pub(crate) fn take(&self, count: usize, align: usize, budget: &Budget) -> Option<Grant> {
        let mut chunks = self.chunks.lock();
        let take_from = |chunks: &mut Chunks, chunk: Option<Chunk>| {
            // SAFETY: each chunk tried is from the tree.
            unsafe { chunks.change(chunk?, |state| state.take(count, align, budget)) }
        };
        let grant = budget.spend(count * PAGE, || {
            let fullest = chunks.with_run(count);
            take_from(&mut chunks, fullest).or_else(|| {
                let padded = count + align - 1;
                let roomy =
                    chunks.with_run(padded).or_else(|| chunks.add(padded, &self.chunk_map, budget.limit()));
                take_from(&mut chunks, roomy)
            })
        })?;
        drop(chunks);
        // SAFETY: the place is aligned, in a chunk with room for a huge page there, and in our clean run.
        grant.huge_page.inspect(|&start| unsafe { memory::touch_huge_page(start) });
        Some(grant)
    }

    /// Frees the run at `start`, unless there is none.
    ///
    /// # Safety
    /// `start` is in a chunk of this heap. A run there is as [`ChunkState::give`] needs.
    pub(crate) unsafe fn give(&self, start: usize, budget: &Budget) -> Option<()> {
        let mut chunks = self.chunks.lock();
        // SAFETY: the caller's promise, and the tag gives the run's length.
        unsafe {
            let (chunk, first) = (Chunk::around(start), Chunk::page_of(start));
            let count = chunk.tag(first).run_pages()?;
            chunks.change(chunk, |state| state.give(first..first + count, budget));
        }
        Some(())
    }

    /// # Safety
    /// `run` is a run of this heap, and the rest is as [`ChunkState::resize`] needs.
    pub(crate) unsafe fn resize(&self, run: Range<usize>, count: usize, budget: &Budget) -> Option<()> {
        let first = Chunk::page_of(run.start);
        let pages = first..first + run.len() / PAGE;
        // SAFETY: the caller's promise.
        unsafe {
            self.chunks.lock().change(Chunk::around(run.start), |state| state.resize(pages, count, budget))
        }
    }

    /// Whether `address` is in a page that is free.
    pub(crate) fn is_free(&self, address: usize) -> bool {
        let chunks = self.chunks.lock();
        // SAFETY: the chunk map has the chunk, and the lock is held.
        let is_taken =
            || unsafe { chunks.state(Chunk::around(address)) }.taken.contains(Chunk::page_of(address));
        self.chunk_map.len_around(address).is_some() && !is_taken()
    }

    /// Gives about `wanted` idle bytes back to the system, and tells how many. Chunks left with nothing
    /// are unmapped. Other threads get the lock between chunks.
    pub(crate) fn purge(&self, which: Purge, wanted: usize, budget: &Budget) -> usize {
        let (mut from, mut purged) = (0, 0);
        while purged < wanted {
            let mut chunks = self.chunks.lock();
            // SAFETY: the lock is held, and the chunk map has the tree's chunks.
            unsafe {
                let Some(chunk) = self.chunk_map.chunks_from(from).next() else { break };
                from = chunk.start() + 1;
                purged += chunks.change(chunk, |state| state.purge(which, wanted - purged, budget));
                purged += chunks.drop_if_empty(chunk, &self.chunk_map, budget);
            }
        }
        purged
    }

    /// Leaves the chunks to their live blocks: each keeps its tags, and its pages up to the last taken one.
    ///
    /// # Safety
    /// Nobody else uses the page heap, now or later.
    pub(crate) unsafe fn dismantle(&self) {
        let (chunks, page) = (self.chunks.lock(), memory::page_size());
        // SAFETY: the caller's promise. Only free pages and descriptors go, after the last look at them.
        unsafe {
            for chunk in self.chunk_map.chunks_from(0) {
                let ChunkState { pages, taken, .. } = chunks.state(chunk);
                let taken_end = taken.runs(0..pages.end).last().map_or(0, |run| run.end);
                let (whole, descriptors) = (chunk.bytes(0..pages.end), chunk.descriptors(pages.end));
                let kept = (taken_end * PAGE).next_multiple_of(page);
                let descriptors = descriptors.start.next_multiple_of(page)..descriptors.end / page * page;
                if !descriptors.is_empty() {
                    memory::discard(descriptors);
                }
                if kept < whole.len() {
                    memory::resize(whole, kept, false);
                }
            }
            self.chunk_map.dismantle();
        }
    }
}
