//! The threads of one run, and their blocks.

use crate::machine;
use crate::rng::Rng;
use snugalloc::SnugAlloc;
use std::alloc::{GlobalAlloc, Layout};
use std::sync::{Barrier, Mutex};

/// A live block, by its exposed address.
pub struct Block(usize, Layout);

impl Block {
    fn new(pointer: *mut u8, layout: Layout) -> Self {
        assert!(!pointer.is_null(), "no memory for {layout:?}");
        Block(pointer.expose_provenance(), layout)
    }

    fn pointer(&self) -> *mut u8 {
        std::ptr::with_exposed_provenance_mut(self.0)
    }
}

pub struct Team {
    pub allocator: SnugAlloc,
    barrier: Barrier,
    /// The blocks on their way to each thread.
    inboxes: Vec<Mutex<Vec<Block>>>,
}

impl Team {
    pub fn new(threads: usize) -> Self {
        let inboxes = (0..threads).map(|_| Mutex::default()).collect();
        Team { allocator: SnugAlloc::new(), barrier: Barrier::new(threads), inboxes }
    }
}

pub struct Worker<'a> {
    team: &'a Team,
    pub number: usize,
    pub rng: Rng,
    pub blocks: Vec<Block>,
    pub calls: usize,
}

impl<'a> Worker<'a> {
    pub fn new(team: &'a Team, number: usize) -> Self {
        Worker { team, number, rng: Rng(1), blocks: Vec::new(), calls: 0 }
    }

    /// Runs one round, and counts its calls. Every round of every thread draws the same sizes, so that counts can differ
    /// only by the number of threads.
    pub fn run(&mut self, round: fn(&mut Worker)) {
        (self.rng, self.calls) = (Rng(1), 0);
        round(self);
    }

    pub fn allocate(&mut self, size: usize, align: usize) {
        let layout = Layout::from_size_align(size, align).expect("the alignment is a power of two");
        // SAFETY: no pattern asks for nothing.
        self.blocks.push(Block::new(unsafe { self.team.allocator.alloc(layout) }, layout));
        self.calls += 1;
    }

    pub fn double_last(&mut self) {
        let old = self.blocks.pop().expect("the pattern has a block");
        let new = Layout::from_size_align(2 * old.1.size(), old.1.align()).expect("it is small");
        // SAFETY: the block is live, has this layout, and is replaced by the result.
        self.blocks
            .push(Block::new(unsafe { self.team.allocator.realloc(old.pointer(), old.1, new.size()) }, new));
        self.calls += 1;
    }

    pub fn free(&mut self, place: usize) {
        let block = self.blocks.swap_remove(place);
        // SAFETY: the block is live, has this layout, and has left the list.
        unsafe { self.team.allocator.dealloc(block.pointer(), block.1) };
        self.calls += 1;
    }

    /// Waits for all other threads.
    pub fn meet(&self) {
        self.team.barrier.wait();
    }

    /// Gives all blocks to the next thread, and takes those of the one before.
    pub fn swap_blocks(&mut self) {
        let inbox =
            |number: usize| self.team.inboxes[number % self.team.inboxes.len()].lock().expect("none panics");
        *inbox(self.number + 1) = std::mem::take(&mut self.blocks);
        self.meet();
        self.blocks = std::mem::take(&mut inbox(self.number));
    }

    /// Moves the clock by an epoch, once for all threads.
    pub fn pass_epoch(&self) {
        if self.number == 0 {
            machine::advance_clock(400);
        }
        self.meet();
    }
}

impl Drop for Worker<'_> {
    fn drop(&mut self) {
        (0..self.blocks.len()).rev().for_each(|place| self.free(place));
    }
}
